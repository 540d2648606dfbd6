//! Detached processes, named so that a later command can't mistake another process for one.

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};
use std::fs;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

/// How long a process has to stop by itself.
const STOP_GRACE: Duration = Duration::from_secs(10);
/// How long the kernel has to end a killed process, which may be waiting for a disk.
const KILL_GRACE: Duration = Duration::from_secs(30);
/// How long the kernel has to pause a process, likewise.
const PAUSE_GRACE: Duration = KILL_GRACE;

/// One process, for all time: a pid is used again, but not in the same tick of the same boot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    start_ticks: u64,
    boot: String,
}

impl Process {
    /// The process that has this pid now.
    pub fn identify(pid: u32) -> Result<Self> {
        let read =
            |path: &str| fs::read_to_string(path).with_context(|| format!("can't read {path}"));
        let start_ticks = start_ticks(&read(&format!("/proc/{pid}/stat"))?)
            .ok_or_else(|| anyhow!("/proc/{pid}/stat has no start time"))?;
        Ok(Self { pid, start_ticks, boot: read("/proc/sys/kernel/random/boot_id")?.trim().into() })
    }

    /// False once every thread has exited, whether or not the process was reaped. One that was
    /// just killed is waited for, so that `kill -9 PID; ctrl dev up` finds it dead.
    pub fn is_running(&self) -> bool {
        self.open().is_some_and(|descriptor| {
            !(self.was_killed() && exits_by(&descriptor, Instant::now() + KILL_GRACE))
        })
    }

    /// Whether a signal has stopped it, whoever sent that.
    pub fn is_paused(&self) -> bool {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid));
        stat.is_ok_and(|stat| stat_field(&stat, 3) == Some("T")) && self.open().is_some()
    }

    /// Sends SIGSTOP, and returns when that has taken effect.
    pub fn pause(&self) -> Result<()> {
        self.signal(Signal::STOP)?;
        let deadline = Instant::now() + PAUSE_GRACE;
        while !self.is_paused() {
            ensure!(self.is_running(), "process {} has ended", self.pid);
            ensure!(Instant::now() < deadline, "process {} runs on after SIGSTOP", self.pid);
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Sends SIGCONT.
    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    /// Sends SIGHUP.
    pub fn hang_up(&self) -> Result<()> {
        self.signal(Signal::HUP)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        signal_and_wait(std::slice::from_ref(self), &[signal], Duration::ZERO).map(drop)
    }

    /// SIGKILL shows as pending for the whole process until that is gone.
    fn was_killed(&self) -> bool {
        let Ok(status) = fs::read_to_string(format!("/proc/{}/status", self.pid)) else {
            return true;
        };
        let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"));
        let mask = pending.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok());
        mask.is_some_and(|mask| mask >> (Signal::KILL.as_raw() - 1) & 1 == 1)
    }

    /// A descriptor that stays bound to this process, if it is running.
    fn open(&self) -> Option<OwnedFd> {
        let pid = Pid::from_raw(self.pid.try_into().ok()?)?;
        let descriptor = pidfd_open(pid, PidfdFlags::empty()).ok()?;
        let is_same = Self::identify(self.pid).is_ok_and(|now| now == *self);
        (is_same && !exits_by(&descriptor, Instant::now())).then_some(descriptor)
    }
}

/// A field of `/proc/PID/stat`, from the third on. The second, the name, may hold spaces and
/// brackets.
fn stat_field(stat: &str, number: usize) -> Option<&str> {
    stat.rsplit_once(')')?.1.split_whitespace().nth(number - 3)
}

fn start_ticks(stat: &str) -> Option<u64> {
    stat_field(stat, 22)?.parse().ok()
}

fn exits_by(descriptor: &OwnedFd, deadline: Instant) -> bool {
    loop {
        let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
        match poll(&mut [PollFd::new(descriptor, PollFlags::IN)], left.as_ref()) {
            Err(Errno::INTR) => {}
            result => return result == Ok(1),
        }
    }
}

/// Asks the processes to stop, kills those that don't, and returns when all are gone.
pub fn stop(processes: &[Process]) -> Result<()> {
    // A paused process acts on SIGTERM only once it is continued.
    let left = signal_and_wait(processes, &[Signal::TERM, Signal::CONT], STOP_GRACE)?;
    for process in &left {
        eprintln!("Process {} did not stop in {STOP_GRACE:?}; killing it", process.pid);
    }
    kill(&left)
}

/// Kills the processes, and returns when all are gone.
pub fn kill(processes: &[Process]) -> Result<()> {
    match signal_and_wait(processes, &[Signal::KILL], KILL_GRACE)?.first() {
        Some(process) => bail!("process {} still runs {KILL_GRACE:?} after SIGKILL", process.pid),
        None => Ok(()),
    }
}

/// Returns the processes that outlast `grace`.
fn signal_and_wait(
    processes: &[Process],
    signals: &[Signal],
    grace: Duration,
) -> Result<Vec<Process>> {
    let mut running: Vec<_> =
        processes.iter().filter_map(|process| Some((process, process.open()?))).collect();
    for (process, descriptor) in &running {
        for &signal in signals {
            match pidfd_send_signal(descriptor, signal) {
                Ok(()) | Err(Errno::SRCH) => {}
                Err(error) => bail!("can't signal process {}: {error}", process.pid),
            }
        }
    }
    let deadline = Instant::now() + grace;
    running.retain(|(_, descriptor)| !exits_by(descriptor, deadline));
    Ok(running.into_iter().map(|(process, _)| process.clone()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    #[test]
    fn the_start_time_is_found_after_any_name() {
        let stat = "7 (a) b (c) S 1 7 7 0 -1 4194560 9 0 0 0 3 2 0 0 20 0 1 0 4242 8192 2";
        assert_eq!(start_ticks(stat), Some(4242));
        assert_eq!(start_ticks("7 (short) S 1"), None);
    }

    #[test]
    fn a_process_is_dead_as_soon_as_it_is_killed() {
        for _ in 0..20 {
            let mut child = Command::new("sleep").arg("60").spawn().unwrap();
            let process = Process::identify(child.id()).unwrap();
            child.kill().unwrap();
            assert!(!process.is_running());
            child.wait().unwrap();
        }
    }

    #[test]
    fn a_reused_pid_is_left_alone_and_a_zombie_is_dead() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = Process::identify(child.id()).unwrap();
        let earlier = Process { start_ticks: process.start_ticks - 1, ..process.clone() };
        let other_boot = Process { boot: "another".into(), ..process.clone() };
        assert!(!earlier.is_running() && !other_boot.is_running());
        kill(&[earlier, other_boot]).unwrap();
        assert!(process.is_running());

        stop(std::slice::from_ref(&process)).unwrap();
        assert_eq!(Process::identify(child.id()).unwrap(), process, "not reaped yet");
        assert!(!process.is_running());
        assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    }
}
