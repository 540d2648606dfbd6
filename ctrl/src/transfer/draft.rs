//! Files that appear whole or not at all, in folders that are reached without following links.

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

const FOLDER_FLAGS: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// An open folder.
pub struct Folder(OwnedFd);

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, FOLDER_FLAGS, Mode::empty())?))
    }

    /// The folder that `names` lead to, made as needed. A symbolic link on the way is an error.
    pub fn descend(&self, names: &[&str]) -> io::Result<Self> {
        names.iter().try_fold(Self(self.0.try_clone()?), |Self(parent), &name| {
            match fs::mkdirat(&parent, name, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            match fs::openat(&parent, name, FOLDER_FLAGS | OFlags::NOFOLLOW, Mode::empty()) {
                Err(Errno::NOTDIR | Errno::LOOP) => {
                    Err(io::Error::other(format!("{name:?} is a file or a link, not a folder")))
                }
                opened => Ok(Self(opened?)),
            }
        })
    }
}

/// A file being written. Where the file system allows, it has no name until it is published, so
/// not even SIGKILL leaves a part of it behind.
pub struct Draft {
    pub file: File,
    folder: Folder,
    interim_name: String,
    is_named: bool,
}

impl Draft {
    pub fn new(folder: Folder) -> io::Result<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let interim_name = format!(".bidcast-{}-{count}.part", std::process::id());
        let (flags, mode) = (OFlags::WRONLY | OFlags::CLOEXEC, Mode::from_raw_mode(0o666));
        let (file, is_named) = match fs::openat(&folder.0, ".", flags | OFlags::TMPFILE, mode) {
            Ok(file) => (file, false),
            Err(_) => (
                fs::openat(&folder.0, &interim_name, flags | OFlags::CREATE | OFlags::EXCL, mode)?,
                true,
            ),
        };
        Ok(Self { file: file.into(), folder, interim_name, is_named })
    }

    /// Gives it `name`. A file that had that name passes on its permissions; a link is replaced.
    pub fn publish(mut self, name: &OsStr) -> io::Result<()> {
        let folder = &self.folder.0;
        if let Ok(old) = fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)
            && FileType::from_raw_mode(old.st_mode).is_file()
        {
            fs::fchmod(&self.file, Mode::from_raw_mode(old.st_mode & 0o777))?;
        }
        if !self.is_named {
            let handle = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            fs::linkat(CWD, handle, folder, &self.interim_name, AtFlags::SYMLINK_FOLLOW)?;
            self.is_named = true;
        }
        fs::renameat(folder, &self.interim_name, folder, name)?;
        self.is_named = false;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            fs::unlinkat(&self.folder.0, &self.interim_name, AtFlags::empty()).ok();
        }
    }
}
