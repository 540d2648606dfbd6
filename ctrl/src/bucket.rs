//! `ctrl bucket`.

use crate::Global;
use crate::output::{printable, time};
use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

#[derive(Subcommand)]
pub enum Command {
    /// Make a bucket
    Create { name: String },
    /// Remove an empty bucket
    Rm { name: String },
    /// List all buckets, or show one
    Ls { name: Option<String> },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<()> {
        let client = global.connect()?;
        match self {
            Self::Create { name } => {
                client.create_bucket(&name)?;
                global.print(&json!({"name": name}), "")
            }
            Self::Rm { name } => {
                client.remove_bucket(&name)?;
                global.print(&json!({"name": name}), "")
            }
            Self::Ls { name } => {
                name.as_ref().map(|name| client.bucket(name)).transpose()?;
                let mut buckets = client.buckets()?;
                buckets.retain(|bucket| name.as_ref().is_none_or(|name| *name == bucket.key));
                let values = buckets
                    .iter()
                    .map(|it| json!({"name": it.key, "created": time(it.modified_ms)}));
                let lines = buckets.iter().map(|it| printable(&it.key) + "\n");
                global.print(&values.collect(), &lines.collect::<String>())
            }
        }
    }
}
