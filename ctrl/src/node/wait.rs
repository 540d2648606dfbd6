//! Waits for data to move, and shows how far it has come.

use anyhow::{Result, bail};
use bidcast_client::blocking::Client;
use bidcast_client::{NodeId, Status};
use bidcast_protocol::units::format_size;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// How long a new node is given to answer.
const START_PATIENCE: Duration = Duration::from_secs(10);
/// The wait fails once nothing has changed for this long. It outlasts the default repair delay.
const STALLED_AFTER: Duration = Duration::from_secs(90);

/// Returns whether `node` has come up in time.
pub(super) fn until_up(client: &Client, node: NodeId) -> Result<bool> {
    let limit = Instant::now() + START_PATIENCE;
    while !futures_executor::block_on(client.0.map())?.is_up(node) {
        if Instant::now() > limit {
            return Ok(false);
        }
        std::thread::sleep(LOOK_EVERY);
    }
    Ok(true)
}

pub(super) fn until_at_rest(client: &Client) -> Result<()> {
    let show_every = Duration::from_secs(if std::io::stderr().is_terminal() { 1 } else { 10 });
    let mut status = client.status()?;
    let (mut gauge, mut shown) = (Gauge::new(&status), Instant::now());
    let mut changed = (footprint(&status), Instant::now());
    while !status.is_at_rest() {
        if footprint(&status) != changed.0 {
            changed = (footprint(&status), Instant::now());
        } else if changed.1.elapsed() > STALLED_AFTER {
            bail!(
                "nothing has moved for {STALLED_AFTER:?}: {}. The change stays in force",
                obstacle(&status)
            );
        }
        if shown.elapsed() >= show_every {
            eprintln!("{}", gauge.read(&status));
            shown = Instant::now();
        }
        std::thread::sleep(LOOK_EVERY);
        status = client.status()?;
    }
    Ok(())
}

/// What changes while a move makes progress.
fn footprint(status: &Status) -> impl PartialEq + use<> {
    let statuses = status.nodes.iter().filter_map(|it| it.status.as_ref());
    let work: Vec<_> =
        statuses.map(|it| (it.progress.partitions_behind, it.progress.survey_percent)).collect();
    let roster = status.map.roster();
    (status.copied_bytes(), work, roster.partitions.clone(), roster.negotiating_groups.clone())
}

fn obstacle(status: &Status) -> String {
    let problems: Vec<_> = status.nodes.iter().filter_map(crate::status::problem).collect();
    match problems.is_empty() {
        true => "no node in a fitting failure domain may have room".into(),
        false => problems.join("; "),
    }
}

/// Tells the rate of a move from the bytes copied since it was made.
pub(super) struct Gauge {
    since: Instant,
    copied: u64,
}

impl Gauge {
    pub(super) fn new(status: &Status) -> Self {
        Self { since: Instant::now(), copied: status.copied_bytes() }
    }

    /// The progress and an estimate, in words.
    pub(super) fn read(&mut self, status: &Status) -> String {
        // A node that restarts or leaves takes its count along.
        if status.copied_bytes() < self.copied {
            *self = Self::new(status);
        }
        let (copied, left) = (status.copied_bytes() - self.copied, status.bytes_to_move());
        describe(copied, left, self.since.elapsed())
    }
}

fn describe(copied: u64, left: u64, elapsed: Duration) -> String {
    if copied == 0 {
        return format!("Moving: about {} to go", format_size(left));
    }
    let millis = elapsed.as_millis().max(1);
    let rate = u64::try_from(u128::from(copied) * 1000 / millis).unwrap_or(u64::MAX);
    let time = match (u128::from(left) * millis / u128::from(copied)).div_ceil(1000) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{} h", seconds.div_ceil(3600)),
    };
    format!("Moving at {}/s: about {} and {time} to go", format_size(rate), format_size(left))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_follows_the_rate_so_far() {
        let after_4_s = |copied, left| describe(copied, left, Duration::from_secs(4));
        let (rate, left) = (format_size(2 << 20), format_size(1 << 30));
        assert_eq!(
            after_4_s(8 << 20, 1 << 30),
            format!("Moving at {rate}/s: about {left} and 9 min to go")
        );
        assert_eq!(after_4_s(0, 1 << 30), format!("Moving: about {left} to go"));
    }
}
