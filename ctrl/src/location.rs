//! `BUCKET/KEY` on the command line.

use crate::exit::usage;
use anyhow::Result;
use std::convert::Infallible;
use std::str::FromStr;

/// A bucket, and all that follows its first slash, taken literally.
#[derive(Clone)]
pub struct Location {
    pub bucket: String,
    pub rest: String,
}

impl FromStr for Location {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let (bucket, rest) = text.split_once('/').unwrap_or((text, ""));
        Ok(Self { bucket: bucket.into(), rest: rest.into() })
    }
}

impl Location {
    /// The key of one object.
    pub fn key(&self) -> Result<&str> {
        if self.rest.is_empty() {
            return Err(usage(format!("{:?} names no key: write BUCKET/KEY", self.bucket)));
        }
        bidcast_client::check_key(&self.rest)?;
        Ok(&self.rest)
    }

    /// What the keys of this folder start with. `photos` doesn't take in `photos2/`.
    pub fn folder(&self) -> String {
        let is_closed = self.rest.is_empty() || self.rest.ends_with('/');
        format!("{}{}", self.rest, if is_closed { "" } else { "/" })
    }
}
