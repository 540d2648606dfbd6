//! A dev cluster that lasts as long as a test.

use bidcast_client::Config;
use bidcast_client::blocking::{Bucket, Client};
use rustix::process::Pid;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;
/// How long a cluster has to come to a state. Only one that never will takes so long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Commands run in a scratch folder, which holds the cluster's own as `cluster`.
pub struct Cluster {
    scratch: TempDir,
    /// Takes the cluster down when its input closes, so also if this process is killed.
    janitor: Child,
}

impl Cluster {
    pub fn up(flags: &str) -> Self {
        let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let janitor = Command::new("sh")
            .args(["-c", r#"read -r _; exec "$0" dev down --dir cluster"#])
            .arg(ctrl())
            .current_dir(scratch.path())
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let cluster = Self { scratch, janitor };
        cluster.dev(&format!("up {flags}"));
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Makes a file of random bytes that depend on its name, and returns them.
    pub fn file(&self, name: &str, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(bidcast_protocol::hash::checksum(name.as_bytes()))
            .fill(&mut bytes);
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), &bytes).unwrap();
        bytes
    }

    /// `ctrl`, with the words of `line` as its arguments. Only spaces part them.
    pub fn command(&self, line: &str) -> Command {
        self.program(&ctrl(), line)
    }

    /// `appliance`, likewise.
    pub fn appliance(&self, line: &str) -> Command {
        self.program(&ctrl().with_file_name("appliance"), line)
    }

    pub fn program(&self, path: &Path, line: &str) -> Command {
        let mut command = Command::new(path);
        command
            .args(line.split(' ').filter(|word| !word.is_empty()))
            .current_dir(self.scratch.path());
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

    /// A series' value on each node that runs and is not paused.
    pub fn metric(&self, name: &str) -> Vec<u64> {
        let info = self.dev("info");
        info["nodes"].as_array().unwrap().iter().filter_map(|node| scrape(node, name)).collect()
    }

    #[track_caller]
    pub fn metric_of(&self, node: u16, name: &str) -> u64 {
        scrape(&self.node(node), name).expect("the node runs")
    }

    /// What `ctrl dev info` says of a node.
    pub fn node(&self, node: u16) -> Value {
        self.dev("info")["nodes"][usize::from(node) - 1].take()
    }

    pub fn store(&self, node: u16) -> PathBuf {
        self.path(&format!("cluster/node{node}/store"))
    }

    pub fn pid(&self, node: u16) -> Option<Pid> {
        Pid::from_raw(self.node(node)["pid"].as_i64()?.try_into().unwrap())
    }

    pub fn config(&self) -> Config {
        Config::load(&self.path("cluster/client.toml")).unwrap()
    }

    /// The bucket `demo`, through a client of its own.
    pub fn bucket(&self) -> Bucket {
        Client::connect(&self.config()).unwrap().bucket("demo").unwrap()
    }

    /// Restarts the cluster with `text` at the end of each node's configuration.
    pub fn reconfigure(&self, text: &str) {
        for node in self.dev("down")["nodes"].as_array().unwrap() {
            let path = self.path(&format!("cluster/node{}/appliance.toml", node["id"]));
            fs::write(&path, fs::read_to_string(&path).unwrap() + text).unwrap();
        }
        self.dev("up");
    }

    /// A field of `ctrl node ls`, for each node.
    #[track_caller]
    pub fn column(&self, field: &str) -> Vec<Value> {
        self.json("node ls").as_array().unwrap().iter().map(|it| it[field].clone()).collect()
    }

    /// Raft's leader, once there is one.
    pub fn leader(&self) -> u16 {
        let leader = await_that(|| self.status()["leader"].as_u64(), Option::is_some);
        leader.unwrap().try_into().unwrap()
    }

    /// What `ctrl status` says, whatever the health.
    pub fn status(&self) -> Value {
        let output = self.command("--json status").output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_default()
    }

    /// Waits until `ctrl status` reports `health`, and returns that report.
    #[track_caller]
    pub fn await_health(&self, health: &str) -> Value {
        await_that(|| self.status(), |status| status["health"] == health)
    }

    /// Waits until the nodes that run, in their order, have these values of a series.
    #[track_caller]
    pub fn await_metric(&self, name: &str, values: &[u64]) {
        await_that(|| self.metric(name), |found| found == values);
    }

    /// Checks that the objects below `demo/FOLDER` are the files of the folder, no more and no less.
    #[track_caller]
    pub fn assert_holds(&self, folder: &str) {
        self.ok(&format!("get -r demo/{folder} copy"));
        assert_eq!(tree(&self.path("copy")), tree(&self.path(folder)));
        fs::remove_dir_all(self.path("copy")).unwrap();
    }

    /// Changes a byte wherever a node's store holds `bytes`.
    #[track_caller]
    pub fn damage(&self, node: u16, bytes: &[u8]) {
        let store = fs::read(self.store(node)).unwrap();
        let file = File::options().write(true).open(self.store(node)).unwrap();
        let places =
            store.windows(bytes.len()).zip(0..).filter(|(it, _)| it[0] == bytes[0] && *it == bytes);
        let changed = places.inspect(|&(_, at)| file.write_all_at(&[!bytes[0]], at).unwrap());
        assert!(changed.count() > 0, "node {node} has no copy");
        file.sync_all().unwrap();
    }

    pub fn total(&self, name: &str) -> u64 {
        self.metric(name).iter().sum()
    }

    /// The bytes that the client's link has carried, both ways.
    pub fn client_link_bytes(&self) -> u64 {
        let client = &self.dev("info")["client"];
        let links = fs::read_to_string(format!("/proc/{}/net/dev", client["netns_pid"]));
        let (links, name) = (links.unwrap(), format!("{}:", client["interface"].as_str().unwrap()));
        let fields = links.lines().find_map(|line| line.trim().strip_prefix(&name)).unwrap();
        fields.split_whitespace().step_by(8).map(|it| it.parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.janitor.wait().ok();
        if std::thread::panicking() {
            self.scratch.disable_cleanup(true);
            eprintln!("The logs and stores are kept in {}", self.path("cluster").display());
        }
    }
}

/// Looks until what it sees passes `test`, and returns that.
#[track_caller]
pub fn await_that<T: Debug>(mut look: impl FnMut() -> T, test: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = look();
        if test(&seen) {
            return seen;
        }
        assert!(Instant::now() < deadline, "after {PATIENCE:?} it is still {seen:?}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn scrape(node: &Value, name: &str) -> Option<u64> {
    if node["pid"].is_null() || node["paused"] == true {
        return None;
    }
    let address = node["metrics"].as_str()?.strip_prefix("http://")?.strip_suffix("/metrics")?;
    let (mut stream, mut text) = (TcpStream::connect(address).ok()?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut text).unwrap();
    let value = text.lines().find_map(|it| it.strip_prefix(&format!("bidcast_{name} ")));
    Some(value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap())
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
        let hash =
            path.is_file().then(|| bidcast_protocol::hash::checksum(&fs::read(&path).unwrap()));
        (path.strip_prefix(root).unwrap().into(), hash)
    };
    walkdir::WalkDir::new(root).follow_links(true).into_iter().map(describe).collect()
}

/// The `ctrl` under test: the one that cargo built for it, unless `BIDCAST_CTRL` names another.
fn ctrl() -> PathBuf {
    let named = std::env::var_os("BIDCAST_CTRL").map(|path| std::fs::canonicalize(path).unwrap());
    named.unwrap_or_else(|| env!("CARGO_BIN_EXE_ctrl").into())
}
