//! The log files of detached processes.

use anyhow::{Context, Result};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;

const TAIL_LINES: usize = 20;
const TAIL_BYTES: u64 = 16 << 10;

/// The part of a log file that is written from now on.
pub struct Log {
    path: PathBuf,
    file: File,
    start: u64,
}

impl Log {
    pub fn open(path: PathBuf) -> Result<Self> {
        let file = File::options().append(true).create(true).open(&path);
        let file = file.with_context(|| format!("can't open {}", path.display()))?;
        Ok(Self { path, start: file.metadata()?.len(), file })
    }

    /// A handle for a process to append to.
    pub fn writer(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// The last lines, introduced and indented for an error message.
    pub fn tail(&self) -> String {
        let path = self.path.display();
        let text = match self.read_end() {
            Ok(text) if text.trim().is_empty() => return format!("{path} has nothing new"),
            Ok(text) => text,
            Err(error) => return format!("can't read {path}: {error}"),
        };
        let lines: Vec<_> = text.trim_end().lines().collect();
        let last = &lines[lines.len().saturating_sub(TAIL_LINES)..];
        format!("{path} ends with:\n    {}", last.join("\n    "))
    }

    fn read_end(&self) -> io::Result<String> {
        let mut file = File::open(&self.path)?;
        let start = file.metadata()?.len().saturating_sub(TAIL_BYTES).max(self.start);
        file.seek(SeekFrom::Start(start))?;
        let mut bytes = Vec::new();
        file.take(TAIL_BYTES).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn the_tail_is_short_and_leaves_out_earlier_lives() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("log");
        std::fs::write(&path, "an earlier life\n").unwrap();
        let log = Log::open(path).unwrap();
        assert!(log.tail().ends_with("has nothing new"));
        for line in 1..=5000 {
            writeln!(log.writer().unwrap(), "line {line}").unwrap();
        }
        let tail = log.tail();
        assert_eq!(tail.lines().count(), 1 + TAIL_LINES);
        assert!(tail.ends_with("    line 5000"), "{tail}");
    }
}
