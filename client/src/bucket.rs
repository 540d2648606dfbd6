//! The objects of one bucket.

use crate::{Client, Error, Listing, Object, PutOptions, Upload};
use bidcast_protocol::entry::Verdict;
use bidcast_protocol::ids::{BucketId, DedupDomain, Version};
use bidcast_protocol::initiator::{Answer, HoldId, Operation};
use bidcast_protocol::limits::KEY_BYTES_MAX;
use bidcast_protocol::record::Summary;
use bidcast_protocol::wire::Condition;
use bytes::Bytes;

/// What a listing shows of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The key.
    pub key: String,
    /// The length in bytes.
    pub size: u64,
    /// Rises with every write to the key.
    pub version: Version,
    /// When it was put, by the writer's clock, in milliseconds since 1970.
    pub modified_ms: u64,
}

impl ObjectInfo {
    pub(crate) fn new(key: String, version: Version, summary: Summary) -> Self {
        Self { key, size: summary.size, version, modified_ms: summary.modified_ms }
    }
}

/// A bucket. Put, get and delete on one key are linearizable.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) client: Client,
    pub(crate) id: BucketId,
    pub(crate) domain: DedupDomain,
}

impl Bucket {
    pub(crate) fn new(client: Client, id: BucketId, domain: DedupDomain) -> Self {
        Self { client, id, domain }
    }

    /// Its id, by which a [`crate::Damage`] names it.
    pub fn id(&self) -> BucketId {
        self.id
    }

    /// Puts an object that is in memory.
    pub async fn put(
        &self,
        key: &str,
        data: Bytes,
        options: PutOptions,
    ) -> Result<ObjectInfo, Error> {
        let attempt = async || {
            let mut upload = self.upload(key, options.clone())?;
            upload.write(data.clone()).await?;
            upload.finish().await
        };
        match attempt().await {
            Err(Error::UploadLapsed) => attempt().await,
            result => result,
        }
    }

    /// Starts a put of any size, to be written piece by piece.
    pub fn upload(&self, key: &str, options: PutOptions) -> Result<Upload, Error> {
        check_key(key)?;
        Upload::new(self.clone(), key.into(), options)
    }

    /// Gets a whole object into memory.
    pub async fn get(&self, key: &str) -> Result<Bytes, Error> {
        self.open(key).await?.into_bytes().await
    }

    /// Gets an object's description. Reads from it show this version, whatever is put or
    /// deleted later.
    pub async fn open(&self, key: &str) -> Result<Object, Error> {
        let (version, record) =
            self.read(key).await?.ok_or_else(|| Error::NoSuchKey(key.into()))?;
        Object::new(self.clone(), key.into(), version, record)
    }

    /// Deletes an object.
    pub async fn delete(&self, key: &str, condition: Condition) -> Result<(), Error> {
        self.write(key, condition, None, None).await.map(drop)
    }

    /// Lists the keys that start with `prefix`, in the order of their bytes. It shows every write
    /// that was acknowledged before this call.
    pub async fn list(&self, prefix: &str) -> Result<Listing, Error> {
        if !prefix.is_empty() {
            check_key(prefix)?;
        }
        Listing::new(self.clone(), prefix.into(), None, None).await
    }

    /// The first `count` keys of that listing that come after `after`. No node sends more.
    pub async fn list_page(
        &self,
        prefix: &str,
        after: Option<&str>,
        count: u16,
    ) -> Result<Vec<ObjectInfo>, Error> {
        [prefix].into_iter().chain(after).filter(|it| !it.is_empty()).try_for_each(check_key)?;
        if count == 0 {
            return Ok(Vec::new());
        }
        Listing::new(self.clone(), prefix.into(), after.map(String::from), Some(count))
            .await?
            .collect()
            .await
    }

    pub(crate) async fn read(&self, key: &str) -> Result<Option<(Version, Bytes)>, Error> {
        check_key(key)?;
        match self.client.start(Operation::Read(self.id, key.into())).await? {
            Answer::Value(value) => Ok(value),
            _ => Err(Error::UnexpectedAnswer),
        }
    }

    pub(crate) async fn write(
        &self,
        key: &str,
        condition: Condition,
        value: Option<Vec<u8>>,
        hold: Option<HoldId>,
    ) -> Result<Version, Error> {
        check_key(key)?;
        let write = Operation::Write { bucket: self.id, name: key.into(), condition, value, hold };
        match self.client.start(write).await {
            Ok(Answer::Written(outcome)) => match outcome.verdict {
                Verdict::Stored | Verdict::Deleted => Ok(outcome.version),
                Verdict::ConditionFailed => Err(Error::ConditionFailed(key.into())),
                Verdict::NotFound => Err(Error::NoSuchKey(key.into())),
            },
            Ok(_) => Err(Error::UnexpectedAnswer),
            Err(Error::Closed) => Err(Error::OutcomeUnknown(Box::new(Error::Closed))),
            Err(error) => Err(error),
        }
    }
}

/// Checks that `key` has from 1 to 1,024 bytes.
pub fn check_key(key: &str) -> Result<(), Error> {
    match key.len() {
        0 => Err(Error::Invalid("the key is empty".into())),
        1..=KEY_BYTES_MAX => Ok(()),
        length => Err(Error::Invalid(format!(
            "the key is too long: {length} bytes, and the limit is {KEY_BYTES_MAX}"
        ))),
    }
}
