//! Making and entering network namespaces, and running system tools in them.

use super::internal;
use anyhow::{Context, Result, anyhow, bail};
use nix::sched::{CloneFlags, setns, unshare};
use rustix::process::{getegid, geteuid};
use std::env;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;

/// The network namespace that a keeper process lives in.
#[derive(Clone, Copy, Debug)]
pub struct Namespace {
    pub keeper_pid: u32,
}

impl Namespace {
    pub fn of(keeper_pid: u32) -> Self {
        Self { keeper_pid }
    }

    /// Moves this process, which must have one thread, into a new network namespace. Any user but
    /// root gets a user namespace with it, and is root there.
    pub fn create() -> Result<Self> {
        let (user, group) = (geteuid(), getegid());
        if user.is_root() {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "can't make a network namespace (in a container, that takes CAP_SYS_ADMIN and \
                 CAP_NET_ADMIN)",
            )?;
        } else {
            let become_root = || -> Result<()> {
                unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
                fs::write("/proc/self/setgroups", "deny")?;
                fs::write("/proc/self/uid_map", format!("0 {} 1", user.as_raw()))?;
                Ok(fs::write("/proc/self/gid_map", format!("0 {} 1", group.as_raw()))?)
            };
            become_root().context(
                "can't make a user namespace (allow unprivileged ones, or run this as root)",
            )?;
        }
        Ok(Self::of(std::process::id()))
    }

    /// Moves this process, which must have one thread, into the namespace.
    pub fn enter(self) -> Result<()> {
        let join = |kind, flag| -> Result<()> {
            Ok(setns(File::open(format!("/proc/{}/ns/{kind}", self.keeper_pid))?, flag)?)
        };
        let context = || format!("can't enter the namespaces of process {}", self.keeper_pid);
        if !geteuid().is_root() {
            join("user", CloneFlags::CLONE_NEWUSER).with_context(context)?;
        }
        join("net", CloneFlags::CLONE_NEWNET).with_context(context)
    }

    /// Runs `ip` commands, one on each line, until one fails.
    pub fn ip(self, script: &str) -> Result<()> {
        self.run(Tool::IP, &["-batch", "-"], script).map(drop)
    }

    /// Runs a tool on a short input, and returns its output.
    pub fn run(self, tool: Tool, arguments: &[&str], input: &str) -> Result<Vec<u8>> {
        let mut child = internal::command("tool")
            .arg(self.keeper_pid.to_string())
            .arg(tool.find()?)
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| format!("can't run `{}`", tool.name))?;
        if let Some(mut stdin) = child.stdin.take() {
            // A tool that stops reading has failed, and says why below.
            let _ = stdin.write_all(input.as_bytes());
        }
        let output = child.wait_with_output()?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            bail!("`{}` failed: {}\n{input}", tool.name, complaint.trim_end());
        }
        Ok(output.stdout)
    }
}

/// A system program that sets the fabric up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tool {
    name: &'static str,
    package: &'static str,
}

impl Tool {
    pub const IP: Self = Self { name: "ip", package: "iproute2" };
    pub const NFT: Self = Self { name: "nft", package: "nftables" };
    pub const ETHTOOL: Self = Self { name: "ethtool", package: "ethtool" };
    pub const OVSDB_TOOL: Self = Self::of_ovs("ovsdb-tool");
    pub const OVSDB_SERVER: Self = Self::of_ovs("ovsdb-server");
    pub const VSWITCHD: Self = Self::of_ovs("ovs-vswitchd");
    pub const VSCTL: Self = Self::of_ovs("ovs-vsctl");

    const fn of_ovs(name: &'static str) -> Self {
        Self { name, package: "openvswitch-switch" }
    }

    /// Looks on `PATH`, then in the folders that only root's `PATH` tends to have.
    pub fn find(self) -> Result<PathBuf> {
        let Self { name, package } = self;
        find_program(name, search_path().chain(["/usr/sbin".into(), "/sbin".into()]))
            .ok_or_else(|| anyhow!("can't find `{name}`; install the package {package}"))
    }
}

/// The folders on `PATH`.
pub fn search_path() -> impl Iterator<Item = PathBuf> {
    Vec::from_iter(env::split_paths(&env::var_os("PATH").unwrap_or_default())).into_iter()
}

/// The absolute path of the first executable with this name in `folders`.
pub fn find_program(name: &str, folders: impl Iterator<Item = PathBuf>) -> Option<PathBuf> {
    let is_executable = |path: &PathBuf| {
        fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 > 0)
    };
    std::path::absolute(folders.map(|folder| folder.join(name)).find(is_executable)?).ok()
}
