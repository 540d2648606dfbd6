//! The client for plain threads. Each call waits for the asynchronous one of the same name.

use crate::{Bytes, Condition, Config, Error, ObjectInfo, PutOptions, Status};
use futures_executor::block_on;
use std::io::{Read, Write};
use std::ops::RangeBounds;

/// A connection to a cluster: see [`crate::Client`].
#[derive(Clone)]
pub struct Client(pub crate::Client);

impl Client {
    /// Connects over a kernel UDP socket.
    pub fn connect(config: &Config) -> Result<Self, Error> {
        block_on(crate::Client::connect(config)).map(Self)
    }

    /// Makes a bucket.
    pub fn create_bucket(&self, name: &str) -> Result<Bucket, Error> {
        block_on(self.0.create_bucket(name)).map(Bucket)
    }

    /// Opens a bucket.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        block_on(self.0.bucket(name)).map(Bucket)
    }

    /// Removes a bucket that is empty.
    pub fn remove_bucket(&self, name: &str) -> Result<(), Error> {
        block_on(self.0.remove_bucket(name))
    }

    /// All buckets, in order.
    pub fn buckets(&self) -> Result<Vec<ObjectInfo>, Error> {
        block_on(self.0.buckets())
    }

    /// Asks every node for its state.
    pub fn status(&self) -> Result<Status, Error> {
        block_on(self.0.status())
    }

    /// Waits until nothing is under way: see [`crate::Client::drain`].
    pub fn drain(&self) {
        block_on(self.0.drain());
    }
}

/// A bucket: see [`crate::Bucket`].
#[derive(Clone)]
pub struct Bucket(pub crate::Bucket);

impl Bucket {
    /// Puts an object that is in memory.
    pub fn put(
        &self,
        key: &str,
        data: impl Into<Bytes>,
        options: PutOptions,
    ) -> Result<ObjectInfo, Error> {
        block_on(self.0.put(key, data.into(), options))
    }

    /// Puts all that `reader` yields, in bounded memory. If that fails, the key stays as it was.
    pub fn put_from(
        &self,
        key: &str,
        mut reader: impl Read,
        options: PutOptions,
    ) -> Result<ObjectInfo, Error> {
        let mut upload = self.0.upload(key, options)?;
        let chunk_bytes = self.0.client.chunk_bytes();
        loop {
            let mut piece = Vec::with_capacity(chunk_bytes);
            let length = reader.by_ref().take(chunk_bytes as u64).read_to_end(&mut piece)?;
            block_on(upload.write(piece.into()))?;
            if length < chunk_bytes {
                return block_on(upload.finish());
            }
        }
    }

    /// Gets a whole object into memory.
    pub fn get(&self, key: &str) -> Result<Bytes, Error> {
        block_on(self.0.get(key))
    }

    /// Gets an object's description, to read from.
    pub fn open(&self, key: &str) -> Result<Object, Error> {
        block_on(self.0.open(key)).map(Object)
    }

    /// Deletes an object.
    pub fn delete(&self, key: &str, condition: Condition) -> Result<(), Error> {
        block_on(self.0.delete(key, condition))
    }

    /// Lists the keys that start with `prefix`, in order. An error ends the listing.
    pub fn list(
        &self,
        prefix: &str,
    ) -> Result<impl Iterator<Item = Result<ObjectInfo, Error>> + use<>, Error> {
        let mut listing = Some(block_on(self.0.list(prefix))?);
        Ok(std::iter::from_fn(move || {
            let item = block_on(listing.as_mut()?.next()).transpose();
            listing.take_if(|_| matches!(item, Some(Err(_))));
            item
        }))
    }
}

/// One version of an object: see [`crate::Object`].
#[derive(Clone)]
pub struct Object(pub crate::Object);

impl Object {
    /// Its key, size, version and time.
    pub fn info(&self) -> &ObjectInfo {
        self.0.info()
    }

    /// Its content type and user metadata.
    pub fn metadata(&self) -> &crate::Metadata {
        self.0.metadata()
    }

    /// Copies `range` to `writer` in bounded memory, and returns its length.
    pub fn read_to(
        &self,
        range: impl RangeBounds<u64>,
        mut writer: impl Write,
    ) -> Result<u64, Error> {
        let mut download = self.0.read(range)?;
        while let Some(piece) = block_on(download.next())? {
            writer.write_all(&piece)?;
        }
        Ok(download.length())
    }
}
