//! `ctrl get`.

use super::draft::{Draft, Folder};
use super::{print_tally, progress_bar, take_turn};
use crate::exit::usage;
use crate::location::Location;
use crate::output::object_json;
use crate::{Global, transport, workers};
use anyhow::{Context, Result, bail};
use bidcast_client::Error;
use bidcast_client::blocking::{Bucket, Client, Object};
use clap::Args;
use indicatif::ProgressBar;
use std::fs::File;
use std::io::{self, Write};
use std::ops::{Range, RangeInclusive};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct Get {
    /// Write every key below KEY/ into the folder FILE
    #[arg(short, long, requires = "file")]
    recursive: bool,
    /// Only these bytes, both ends included; FIRST- reads to the end
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range, conflicts_with = "recursive")]
    range: Option<RangeInclusive<u64>>,
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// The file, or - for standard output, which is the default
    file: Option<PathBuf>,
}

fn parse_range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once('-').ok_or("write it as FIRST-LAST")?;
    let size = |text| bidcast_protocol::units::parse_size(text).map_err(|error| error.to_string());
    let range = size(first)?..=if last.is_empty() { u64::MAX } else { size(last)? };
    if range.is_empty() { Err("it ends before it starts".into()) } else { Ok(range) }
}

impl Get {
    pub fn run(self, global: &Global) -> Result<()> {
        let path = self.file.as_deref().filter(|&path| path != "-");
        match path {
            Some(path) if self.recursive => return self.get_folder(global, path),
            None if self.recursive => return Err(usage("-r needs a folder to write into")),
            None if global.json => {
                return Err(usage("--json needs a FILE: the object takes standard output"));
            }
            Some(path) if path.is_dir() => {
                return Err(usage(format!("{path:?} is a folder: name a file in it")));
            }
            _ => {}
        }
        let key = self.location.key()?;
        let open = |client: Client| {
            let object = client.bucket(&self.location.bucket)?.open(key)?;
            anyhow::Ok((self.range_within(object.info().size)?, object, client))
        };
        let (mut range, mut object, mut client) = open(global.connect()?)?;
        if transport::is_long(Some(range.end - range.start))
            && let Some(faster) = global.reconnect()?
        {
            drop(object);
            client.drain();
            (range, object, client) = open(faster)?;
        }
        match path {
            // Standard output's own buffer would search all of the data for line ends.
            None => copy(&object, range, File::from(io::stdout().as_fd().try_clone_to_owned()?))?,
            Some(path) => {
                save(&object, range, path).with_context(|| format!("can't get {path:?}"))?
            }
        }
        let info = object_json(object.info());
        drop(object);
        client.drain();
        global.print(&info, "")
    }

    fn range_within(&self, size: u64) -> Result<Range<u64>> {
        let Some((first, last)) = self.range.clone().map(RangeInclusive::into_inner) else {
            return Ok(0..size);
        };
        if first >= size {
            bail!("the range starts at byte {first}, but the object has only {size} bytes");
        }
        Ok(first..last.saturating_add(1).min(size))
    }

    fn get_folder(&self, global: &Global, path: &Path) -> Result<()> {
        let client = global.connect_for(true)?;
        let bucket = client.bucket(&self.location.bucket)?;
        let prefix = self.location.folder();
        let mut keys = bucket.list(&prefix)?.map(|info| Ok(info?.key)).peekable();
        if keys.peek().is_none() && !prefix.is_empty() {
            return Err(Error::NoSuchKey(prefix).into());
        }
        let root = std::fs::create_dir_all(path).and_then(|()| Folder::open(path));
        let (root, bar) =
            (root.with_context(|| format!("can't write into {path:?}"))?, progress_bar(None));
        let tally = workers::for_each(keys, |key: String| {
            let below =
                key.strip_prefix(&prefix).context("the listing has a key from elsewhere")?;
            get_below(&bucket, &key, &root, below, &bar).with_context(|| format!("key {key:?}"))
        });
        drop(bar);
        client.drain();
        print_tally(global, "Read", &tally?)
    }
}

fn copy(object: &Object, range: Range<u64>, writer: impl Write) -> Result<()> {
    let bar = progress_bar(Some(range.end - range.start));
    object.read_to(range, bar.wrap_write(writer))?;
    Ok(())
}

/// Replaces a file only once all is read. A device or a pipe is written in place.
fn save(object: &Object, range: Range<u64>, path: &Path) -> Result<()> {
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return copy(object, range, File::create(path)?);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let (folder, name) = path.parent().zip(path.file_name()).context("it names no file")?;
    let draft = Draft::new(Folder::open(folder)?)?;
    copy(object, range, &draft.file)?;
    Ok(draft.publish(name)?)
}

/// Writes one object at the relative path `below`. An empty one that ends in a slash is a folder.
fn get_below(
    bucket: &Bucket,
    key: &str,
    root: &Folder,
    below: &str,
    bar: &ProgressBar,
) -> Result<u64> {
    let mut folders: Vec<&str> = below.split('/').collect();
    let name = folders.pop().unwrap_or_default();
    let is_odd = |part: &str| matches!(part, "." | "..") || part.contains('\0');
    if is_odd(name) || folders.iter().any(|part| part.is_empty() || is_odd(part)) {
        bail!("it is not a plain path inside the folder; get it without -r");
    }
    let object = bucket.open(key)?;
    let size = object.info().size;
    if name.is_empty() && size > 0 {
        bail!("it ends in a slash but has content; get it without -r");
    }
    let folder = root.descend(&folders)?;
    if !name.is_empty() {
        let (draft, _turn) = (Draft::new(folder)?, take_turn(size));
        object.read_to(.., bar.wrap_write(&draft.file))?;
        draft.publish(name.as_ref())?;
    }
    Ok(size)
}
