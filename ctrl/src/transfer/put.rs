//! `ctrl put`.

use super::{print_tally, progress_bar, take_turn};
use crate::exit::usage;
use crate::location::Location;
use crate::output::object_json;
use crate::{Global, transport, workers};
use anyhow::{Context, Result, anyhow};
use bidcast_client::blocking::Bucket;
use bidcast_client::{Condition, OBJECT_BYTES_MAX, PutOptions, Version};
use clap::Args;
use indicatif::ProgressBar;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use walkdir::{DirEntry, WalkDir};

#[derive(Args)]
pub struct Put {
    /// Store every file below the folder FILE, as KEY/its/path
    #[arg(short, long)]
    recursive: bool,
    /// Store only if the key has no object
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
    /// Store only if the key's object has this version
    #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
    if_version: Option<u64>,
    /// The object's media type
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// An item of user metadata; may be repeated
    #[arg(long = "meta", value_name = "NAME=VALUE", value_parser = parse_item)]
    metadata: Vec<(String, String)>,
    /// The file, or - for standard input
    file: PathBuf,
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
}

fn parse_item(text: &str) -> Result<(String, String), &'static str> {
    let item = text.split_once('=').filter(|(name, _)| !name.is_empty());
    item.map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

impl Put {
    pub fn run(self, global: &Global) -> Result<()> {
        if self.recursive {
            return self.put_folder(global);
        }
        let key = self.location.key()?;
        let (reader, size): (Box<dyn Read>, _) = match self.file.to_str() {
            Some("-") => (Box::new(io::stdin().lock()), None),
            _ => open(&self.file).map(|(file, size)| (Box::new(file) as _, size))?,
        };
        let client = global.connect_for(transport::is_long(size))?;
        let bucket = client.bucket(&self.location.bucket)?;
        let info = bucket.put_from(key, progress_bar(size).wrap_read(reader), self.options())?;
        client.drain();
        global.print(&object_json(&info), "")
    }

    fn options(&self) -> PutOptions {
        let mut options = PutOptions::default().condition(match self.if_version {
            Some(version) => Condition::Version(Version(version)),
            None if self.if_absent => Condition::Absent,
            None => Condition::Always,
        });
        options.metadata.content_type = self.content_type.clone();
        options.metadata.user.extend(self.metadata.iter().cloned());
        options
    }

    fn put_folder(&self, global: &Global) -> Result<()> {
        if !self.file.metadata().with_context(|| format!("can't read {:?}", self.file))?.is_dir() {
            return Err(usage(format!("{:?} is not a folder: leave out -r", self.file)));
        }
        let client = global.connect_for(true)?;
        let (bucket, bar) = (client.bucket(&self.location.bucket)?, progress_bar(None));
        let walk = WalkDir::new(&self.file).min_depth(1).follow_links(true);
        let entries = walk.into_iter().filter_map(|entry| storable(entry).transpose());
        let tally = workers::for_each(entries, |entry| {
            self.put_entry(&bucket, &entry, &bar).with_context(|| format!("{:?}", entry.path()))
        });
        drop(bar);
        client.drain();
        print_tally(global, "Stored", &tally?)
    }

    fn put_entry(&self, bucket: &Bucket, entry: &DirEntry, bar: &ProgressBar) -> Result<u64> {
        let path = entry.path().strip_prefix(&self.file)?;
        let key = self.location.folder()
            + path.to_str().context("its name is not UTF-8, as a key must be")?;
        if entry.file_type().is_dir() {
            return Ok(bucket.put(&(key + "/"), "", self.options())?.size);
        }
        let (file, size) = open(entry.path())?;
        let _turn = take_turn(size.unwrap_or(0));
        Ok(bucket.put_from(&key, bar.wrap_read(file), self.options())?.size)
    }
}

/// The file, and its size if it has one.
fn open(path: &Path) -> Result<(File, Option<u64>)> {
    let file = File::open(path).with_context(|| format!("can't read {path:?}"))?;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(usage(format!("{path:?} is a folder: add -r")));
    }
    if metadata.len() > OBJECT_BYTES_MAX {
        return Err(usage(format!("{path:?} is larger than the limit of 5 TiB")));
    }
    Ok((file, metadata.is_file().then_some(metadata.len())))
}

/// Keeps files and empty folders. What has no content to store is passed over with a warning.
fn storable(entry: walkdir::Result<DirEntry>) -> Result<Option<DirEntry>> {
    let (path, what) = match entry {
        Ok(entry) if entry.file_type().is_file() => return Ok(Some(entry)),
        Ok(entry) if entry.file_type().is_dir() => {
            let is_empty = entry.path().read_dir().is_ok_and(|mut it| it.next().is_none());
            return Ok(is_empty.then_some(entry));
        }
        Ok(entry) => (entry.into_path(), "not a regular file"),
        Err(error) => {
            let path = error.path().map(PathBuf::from).unwrap_or_default();
            match error.io_error() {
                None => (path, "a link to a folder that contains it"),
                Some(it) if it.kind() == ErrorKind::NotFound && path.is_symlink() => {
                    (path, "a broken link")
                }
                Some(cause) => return Err(anyhow!("can't read {path:?}: {cause}")),
            }
        }
    };
    eprintln!("warning: skipped {path:?}, which is {what}");
    Ok(None)
}
