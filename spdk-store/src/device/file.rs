//! Opens a regular file or a block device for direct I/O, as its only owner.

use rustix::fs::{FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A killed owner keeps its claim until the kernel has finished its last write.
const CLAIM_ATTEMPTS: u32 = 100;
const CLAIM_PAUSE: Duration = Duration::from_millis(20);
/// An alignment that direct I/O takes on every common file system.
const FILE_SECTOR_BYTES: u32 = 4096;

/// Deallocates a range of a file or of a block device.
pub(super) const PUNCH_HOLE: FallocateFlags =
    FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// Why a file or a block device can't be used.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// It has another owner.
    #[error("{} is in use: another running process owns it, or it is mounted", .0.display())]
    InUse(PathBuf),
    /// It is a directory, a terminal or the like.
    #[error("{} is neither a regular file nor a block device", .0.display())]
    WrongKind(PathBuf),
    /// Its file system refuses `O_DIRECT`.
    #[error(
        "the file system of {} has no direct I/O (O_DIRECT); put the store on one that has, \
         such as ext4 or XFS, or on a block device",
        .0.display()
    )]
    NoDirectIo(PathBuf),
    /// The kernel refuses to make a ring.
    #[error(
        "io_uring is not available: {0}; check the sysctl kernel.io_uring_disabled, \
         and in a container its seccomp profile"
    )]
    NoUring(io::Error),
    /// Another system call failed.
    #[error("can't {action} {}: {cause}", path.display())]
    System {
        /// What was tried.
        action: &'static str,
        /// On what.
        path: PathBuf,
        /// The kernel's answer.
        cause: io::Error,
    },
}

/// An open, locked file or block device.
#[derive(Debug)]
pub(super) struct DirectFile {
    pub file: File,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub is_regular: bool,
}

impl DirectFile {
    /// Opens `path`. A file that is absent or empty gets `create_bytes`, if given.
    pub fn open(path: &Path, create_bytes: Option<u64>) -> Result<Self, FileError> {
        let is_regular = match std::fs::metadata(path).map(|it| it.file_type()) {
            Ok(kind) if kind.is_block_device() => false,
            Ok(kind) if !kind.is_file() => return Err(FileError::WrongKind(path.into())),
            _ => true,
        };
        let mut flags = OFlags::RDWR | OFlags::DIRECT | OFlags::CLOEXEC;
        flags.set(OFlags::CREATE, is_regular && create_bytes.is_some());
        flags.set(OFlags::EXCL, !is_regular);
        let mut file = claim(path, flags)?;

        let failed = |action| move |cause| FileError::System { action, path: path.into(), cause };
        let mut size_bytes = file.seek(SeekFrom::End(0)).map_err(failed("measure"))?;
        let mut sector_bytes = FILE_SECTOR_BYTES;
        if is_regular {
            if let (0, Some(bytes)) = (size_bytes, create_bytes) {
                file.set_len(bytes).map_err(failed("set the size of"))?;
                size_bytes = bytes;
            }
            // Also for a file that exists: its creator may have been killed before this point.
            file.sync_all().map_err(failed("flush"))?;
            flush_directory_of(path).map_err(failed("flush the directory of"))?;
        } else {
            let asked = rustix::fs::ioctl_blksszget(&file).map_err(io::Error::from);
            sector_bytes = asked.map_err(failed("get the sector size of"))?;
        }
        Ok(Self { file, size_bytes, sector_bytes, is_regular })
    }
}

fn claim(path: &Path, flags: OFlags) -> Result<File, FileError> {
    for _ in 0..CLAIM_ATTEMPTS {
        let claimed = rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR).and_then(|file| {
            rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive).map(|()| file)
        });
        match claimed {
            Ok(file) => return Ok(file.into()),
            Err(Errno::WOULDBLOCK | Errno::BUSY | Errno::INTR) => std::thread::sleep(CLAIM_PAUSE),
            Err(Errno::INVAL) => return Err(FileError::NoDirectIo(path.into())),
            Err(cause) => {
                let (path, cause) = (path.into(), cause.into());
                return Err(FileError::System { action: "open", path, cause });
            }
        }
    }
    Err(FileError::InUse(path.into()))
}

fn flush_directory_of(path: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
