//! A cluster's folder: its layout, its lock, and how its files are written.

use super::wiring::SWITCH;
use super::{tree, usage};
use anyhow::{Context, Result};
use bidcast_protocol::ids::NodeId;
use serde::de::DeserializeOwned;
use std::fmt;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The cluster's settings. A folder that has this file is a cluster.
pub const SETTINGS: &str = "dev-cluster.toml";
pub const STATE: &str = "state.json";
pub const SECRET: &str = "cluster.secret";
pub const CLIENT_CONFIG: &str = "client.toml";
pub const BROKER_SOCKET: &str = "fabric.sock";
pub const KEEPER_LOG: &str = "fabric.log";

// In each node's folder.
pub const NODE_CONFIG: &str = "appliance.toml";
pub const NODE_STORE: &str = "store";
pub const NODE_LOG: &str = "log";

const DRAFT_EXTENSION: &str = "new";

/// The absolute path of a folder that may hold a cluster.
#[derive(Debug)]
pub struct Folder(PathBuf);

impl Folder {
    pub fn at(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path);
        Ok(Self(absolute.map_err(|error| usage(format!("can't use --dir {path:?}: {error}")))?))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// A station's own folder.
    pub fn node(&self, node: NodeId) -> PathBuf {
        self.0.join(match tree::number(node) {
            Some(number) => format!("switch{number}"),
            None if node == SWITCH => "switch".into(),
            None => format!("node{node}"),
        })
    }

    /// Whether the folder is absent or empty, so that a new cluster may have it.
    pub fn is_vacant(&self) -> Result<bool> {
        let draft = Path::new(SETTINGS).with_extension(DRAFT_EXTENSION);
        match fs::read_dir(&self.0) {
            Ok(entries) => Ok(entries
                .flatten()
                .all(|entry| entry.file_name() == "lost+found" || entry.file_name() == draft)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                Err(usage(format!("{self} is not a folder")))
            }
            Err(error) => Err(error).with_context(|| format!("can't read {self}")),
        }
    }

    /// Keeps other commands out until the returned file is closed.
    pub fn lock(&self) -> Result<File> {
        let folder = File::open(&self.0).with_context(|| format!("can't open {self}"))?;
        let locked = match folder.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => {
                eprintln!("Waiting for another `ctrl dev` command in {self}");
                folder.lock()
            }
            Err(TryLockError::Error(error)) => Err(error),
        };
        locked.with_context(|| format!("can't lock {self}"))?;
        Ok(folder)
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(formatter)
    }
}

/// Makes a folder and its parents where they are absent, for their owner only.
pub fn create(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("can't create {}", path.display()))
}

/// A file's text, or `None` if it is absent.
pub fn read(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Ok(text) => Ok(Some(text)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("can't read {}", path.display())),
    }
}

/// A TOML file's content, or `None` if it is absent.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let parsed = read(path)?.map(|text| toml::from_str(&text)).transpose();
    parsed.map_err(|error| usage(format!("{}: {}", path.display(), error.to_string().trim_end())))
}

/// Replaces a file whole or not at all, with mode 600.
pub fn write(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension(DRAFT_EXTENSION);
    let replace = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, path)
    };
    replace().with_context(|| format!("can't write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exit::UsageError;

    #[test]
    fn only_an_absent_or_empty_folder_is_vacant() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::at(&root.path().join("cluster")).unwrap();
        assert!(folder.is_vacant().unwrap());
        create(&folder.file("lost+found")).unwrap();
        assert!(folder.is_vacant().unwrap());
        write(&folder.file("notes.txt"), "mine").unwrap();
        assert!(!folder.is_vacant().unwrap());
        let file = Folder::at(&folder.file("notes.txt")).unwrap();
        assert!(file.is_vacant().unwrap_err().is::<UsageError>());
    }

    #[test]
    fn the_lock_keeps_others_out() {
        let root = tempfile::tempdir().unwrap();
        let _lock = Folder::at(root.path()).unwrap().lock().unwrap();
        let second = File::open(root.path()).unwrap().try_lock();
        assert!(matches!(second, Err(TryLockError::WouldBlock)));
    }
}
