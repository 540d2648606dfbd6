//! A dev cluster that lasts as long as a test.

use serde_json::Value;
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;

/// Commands run in a scratch folder, which holds the cluster's own as `cluster`.
pub struct Cluster(TempDir);

impl Cluster {
    pub fn up(flags: &str) -> Self {
        let cluster = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        cluster.dev(&format!("up {flags}"));
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Makes a file of random bytes that depend on its name, and returns them.
    pub fn file(&self, name: &str, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(bidcast_protocol::hash::checksum(name.as_bytes()))
            .fill(&mut bytes);
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), &bytes).unwrap();
        bytes
    }

    /// `ctrl`, with the words of `line` as its arguments. Only spaces part them.
    pub fn command(&self, line: &str) -> Command {
        self.program(Path::new(env!("CARGO_BIN_EXE_ctrl")), line)
    }

    /// `appliance`, likewise.
    pub fn appliance(&self, line: &str) -> Command {
        self.program(&Path::new(env!("CARGO_BIN_EXE_ctrl")).with_file_name("appliance"), line)
    }

    pub fn program(&self, path: &Path, line: &str) -> Command {
        let mut command = Command::new(path);
        command.args(line.split(' ').filter(|word| !word.is_empty())).current_dir(self.0.path());
        command.env("BIDCAST_CONFIG", self.path("cluster/client.toml")).stdin(Stdio::null());
        command
    }

    /// Runs a command that must succeed, and returns its output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        assert!(status.success(), "ctrl {line}: {}", String::from_utf8_lossy(&stderr));
        stdout
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        String::from_utf8(self.ok(line)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.ok(&format!("--json {line}"))).unwrap()
    }

    /// Runs a command that must exit with `code` and say `words`.
    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, words: &str) {
        exits(self.command(line), code, words);
    }

    #[track_caller]
    pub fn dev(&self, line: &str) -> Value {
        self.json(&format!("dev {line} --dir cluster"))
    }

    #[track_caller]
    pub fn keys(&self, location: &str) -> Vec<String> {
        let listed = self.json(&format!("ls {location}"));
        listed.as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap().into()).collect()
    }

    /// A series' value on each node that runs.
    pub fn metric(&self, name: &str) -> Vec<u64> {
        let scrape = |node: &Value| {
            let address =
                node["metrics"].as_str()?.strip_prefix("http://")?.strip_suffix("/metrics")?;
            let (mut stream, mut text) = (TcpStream::connect(address).ok()?, String::new());
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
            stream.read_to_string(&mut text).unwrap();
            let value = text.lines().find_map(|it| it.strip_prefix(&format!("bidcast_{name} ")));
            Some(value.unwrap().parse::<u64>().unwrap())
        };
        self.dev("info")["nodes"].as_array().unwrap().iter().filter_map(scrape).collect()
    }

    pub fn total(&self, name: &str) -> u64 {
        self.metric(name).iter().sum()
    }

    /// The bytes that the client's link has carried, both ways.
    pub fn client_link_bytes(&self) -> u64 {
        let client = &self.dev("info")["client"];
        let links = std::fs::read_to_string(format!("/proc/{}/net/dev", client["netns_pid"]));
        let (links, name) = (links.unwrap(), format!("{}:", client["interface"].as_str().unwrap()));
        let fields = links.lines().find_map(|line| line.trim().strip_prefix(&name)).unwrap();
        fields.split_whitespace().step_by(8).map(|it| it.parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.command("dev down --dir cluster").output().ok();
    }
}

/// Runs a command that must exit with `code` and say `words` on standard error. Returns its output.
#[track_caller]
pub fn exits(mut command: Command, code: i32, words: &str) -> Vec<u8> {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {message}");
    assert!(message.contains(words), "{command:?}: {message}");
    output.stdout
}

/// Every file's hash and every folder below `root`, by relative path.
pub fn tree(root: &Path) -> BTreeMap<PathBuf, Option<u64>> {
    let describe = |entry: walkdir::Result<walkdir::DirEntry>| {
        let path = entry.unwrap().into_path();
        let hash = path
            .is_file()
            .then(|| bidcast_protocol::hash::checksum(&std::fs::read(&path).unwrap()));
        (path.strip_prefix(root).unwrap().into(), hash)
    };
    walkdir::WalkDir::new(root).follow_links(true).into_iter().map(describe).collect()
}
