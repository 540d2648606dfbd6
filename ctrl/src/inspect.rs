//! `ctrl ls` and `ctrl stat`.

use crate::Global;
use crate::location::Location;
use crate::output::{node_list, object_json, printable, table, time};
use anyhow::Result;
use bidcast_protocol::units::format_size;
use clap::Args;
use futures_executor::block_on;
use serde_json::json;
use std::io::{self, BufWriter, Write};

#[derive(Args)]
pub struct Ls {
    #[arg(value_name = "BUCKET[/PREFIX]")]
    location: Location,
}

impl Ls {
    /// Prints as it goes, so a listing of any length takes little memory.
    pub fn run(self, global: &Global) -> Result<()> {
        let bucket = global.connect()?.bucket(&self.location.bucket)?;
        let (mut out, mut is_first) = (BufWriter::new(io::stdout().lock()), true);
        for info in bucket.list(&self.location.rest)? {
            let info = info?;
            if global.json {
                write!(out, "{}{}", if is_first { '[' } else { ',' }, object_json(&info))?;
            } else {
                let (size, key) = (format_size(info.size), printable(&info.key));
                writeln!(out, "{}  {size:>10}  {key}", time(info.modified_ms))?;
            }
            is_first = false;
        }
        if global.json {
            writeln!(out, "{}", if is_first { "[]" } else { "]" })?;
        }
        Ok(out.flush()?)
    }
}

#[derive(Args)]
pub struct Stat {
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// How many of its chunks to locate
    #[arg(long, default_value_t = 8, value_name = "COUNT")]
    chunks: u16,
}

impl Stat {
    pub fn run(self, global: &Global) -> Result<()> {
        let key = self.location.key()?;
        let object = global.connect()?.bucket(&self.location.bucket)?.open(key)?;
        let (info, metadata) = (object.info(), object.metadata());
        let replicas = block_on(object.0.replicas())?;
        let chunks = block_on(object.0.locate_chunks(self.chunks.into()))?;

        let mut value = object_json(info);
        value["content_type"] = json!(metadata.content_type);
        value["metadata"] = json!(metadata.user);
        value["replicas"] = json!(replicas);
        value["chunks"] = chunks
            .iter()
            .map(|it| json!({"id": it.id.to_string(), "size": it.length, "nodes": it.nodes}))
            .collect();

        let mut rows = Vec::new();
        let mut row = |label: &str, text: &str| rows.push(vec![label.into(), printable(text)]);
        row("Key", &info.key);
        row("Size", &format!("{} ({} bytes)", format_size(info.size), info.size));
        row("Version", &info.version.to_string());
        row("Modified", &time(info.modified_ms));
        metadata.content_type.iter().for_each(|it| row("Type", it));
        metadata.user.iter().for_each(|(name, value)| row("Metadata", &format!("{name}={value}")));
        row("Record", &format!("on {}", node_list(&replicas)));
        for chunk in &chunks {
            let (id, size) = (chunk.id.to_string(), format_size(chunk.length));
            row("Chunk", &format!("{} {size} on {}", &id[..12], node_list(&chunk.nodes)));
        }
        let located: u64 = chunks.iter().map(|chunk| chunk.length).sum();
        if (1..info.size).contains(&located) {
            row("", &format!("and {} in further chunks", format_size(info.size - located)));
        }
        global.print(&value, &table(&rows))
    }
}
