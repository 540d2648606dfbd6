//! `ctrl rm`.

use crate::location::Location;
use crate::{Global, workers};
use anyhow::Result;
use bidcast_client::blocking::Bucket;
use bidcast_client::{Condition, Error, Version};
use clap::Args;
use serde_json::json;

#[derive(Args)]
pub struct Rm {
    /// Also delete every key below KEY/, or with no key the bucket's contents
    #[arg(short, long)]
    recursive: bool,
    /// Delete only if the object has this version
    #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
    if_version: Option<u64>,
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
}

impl Rm {
    pub fn run(self, global: &Global) -> Result<()> {
        let Location { bucket, rest } = &self.location;
        if !self.recursive {
            let key = self.location.key()?;
            let condition =
                self.if_version.map(Version).map_or(Condition::Always, Condition::Version);
            global.connect()?.bucket(bucket)?.delete(key, condition)?;
            return global.print(&json!({"objects": 1}), "");
        }
        let bucket = global.connect()?.bucket(bucket)?;
        let mut objects = if rest.is_empty() { 0 } else { delete_if_there(&bucket, rest)? };
        objects += delete_all(&bucket, &self.location.folder())?;
        if objects == 0 && !rest.is_empty() {
            return Err(Error::NoSuchKey(rest.clone()).into());
        }
        global.print(&json!({"objects": objects}), &format!("Deleted {objects} objects"))
    }
}

/// Deletes the keys that start with `prefix`, and returns how many there were.
fn delete_all(bucket: &Bucket, prefix: &str) -> Result<u64> {
    if prefix.len() > bidcast_client::KEY_BYTES_MAX {
        return Ok(0);
    }
    let keys = bucket.list(prefix)?.map(|info| Ok(info?.key));
    Ok(workers::for_each(keys, |key| delete_if_there(bucket, &key))?.objects)
}

fn delete_if_there(bucket: &Bucket, key: &str) -> Result<u64> {
    match bucket.delete(key, Condition::Always) {
        Ok(()) => Ok(1),
        Err(Error::NoSuchKey(_)) => Ok(0),
        Err(error) => Err(error.into()),
    }
}
