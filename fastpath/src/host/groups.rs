//! IGMP: the joined groups, their reports, and the querier of last resort.
//!
//! Each group counts the reports that it owes. A sweep over the groups pays one report of each,
//! a few frames at a time, so that thousands of groups never flood the queue or the switch.

use std::net::Ipv4Addr;

use arrayvec::ArrayVec;
use bidcast_packet::igmp::{self, GroupRecord, Igmp, QueryTail};
use bidcast_packet::ipv4::{Ipv4, ROUTER_ALERT};
use bidcast_packet::{Header, MacAddress, ethernet};
use bidcast_protocol::time::{Duration, Instant, nanos};
use zerocopy::IntoBytes;

use super::HostError;
use super::link::Link;
use crate::port::Port;

/// The most groups that a host joins.
pub const MAX_GROUPS: usize = 4096;

/// How often a join or a leave is reported.
const CHANGE_REPORTS: u8 = 3;
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);
/// All groups are reported this often unasked. Switches forget one after 260 s by default.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const FRAMES_PER_STEP: usize = 16;
const STEP_INTERVAL: Duration = Duration::from_millis(2);
/// As many as fit an MTU of 1500, which a switch's own CPU may be limited to.
const RECORDS_PER_REPORT: usize = 183;

/// A querier that is silent this long is gone (RFC 3376, 8.5).
const QUERIER_TIMEOUT: Duration = Duration::from_secs(255);
/// How long one version 2 query keeps the host at that version (RFC 3376, 8.12).
const VERSION_2_TIMEOUT: Duration = Duration::from_secs(260);
/// Hosts take over at different times within this span, so that one wins.
const TAKEOVER_SPREAD: Duration = Duration::from_secs(4);
const QUERY_INTERVAL_SECONDS: u8 = 60;
const QUERY_RESPONSE_TENTHS: u8 = 100;
const QUERY_ROBUSTNESS: u8 = 2;

#[derive(Clone, Copy)]
struct Group {
    address: Ipv4Addr,
    /// False for a group that was left and still owes reports of that.
    joined: bool,
    changes_owed: u8,
    state_owed: bool,
}

impl Group {
    fn changed(address: Ipv4Addr, joined: bool) -> Self {
        Self { address, joined, changes_owed: CHANGE_REPORTS, state_owed: false }
    }

    fn owes_report(&self) -> bool {
        self.changes_owed > 0 || self.state_owed
    }

    /// The record that settles one report.
    fn pay(&mut self) -> GroupRecord {
        let kind = match (self.joined, self.changes_owed) {
            (false, _) => igmp::CHANGE_TO_INCLUDE,
            (true, 0) => igmp::MODE_IS_EXCLUDE,
            (true, _) => igmp::CHANGE_TO_EXCLUDE,
        };
        self.changes_owed = self.changes_owed.saturating_sub(1);
        self.state_owed = false;
        GroupRecord::new(kind, self.address)
    }
}

pub(super) struct Groups {
    /// Sorted by address: at most [`MAX_GROUPS`] joined, and as many left.
    groups: Vec<Group>,
    /// Where the sweep goes on.
    cursor: usize,
    sweep_at: Instant,
    refresh_at: Instant,
    query_at: Instant,
    version_2_until: Instant,
    /// Seeded by the host's address, so that hosts differ and runs repeat.
    jitter: fastrand::Rng,
}

impl Groups {
    pub fn new(address: Ipv4Addr, now: Instant) -> Self {
        let mut groups = Self {
            groups: Vec::new(),
            cursor: 0,
            sweep_at: Instant::NEVER,
            refresh_at: now + REFRESH_INTERVAL,
            query_at: Instant::NEVER,
            version_2_until: Instant(0),
            jitter: fastrand::Rng::with_seed(address.to_bits().into()),
        };
        groups.defer_to_querier(now);
        groups
    }

    fn find(&self, address: Ipv4Addr) -> Option<usize> {
        self.groups.binary_search_by_key(&address.to_bits(), |group| group.address.to_bits()).ok()
    }

    pub fn contains(&self, address: Ipv4Addr) -> bool {
        self.find(address).is_some_and(|index| self.groups[index].joined)
    }

    pub fn set(&mut self, addresses: &[Ipv4Addr], now: Instant) -> Result<(), HostError> {
        if let Some(&address) = addresses.iter().find(|address| !address.is_multicast()) {
            return Err(HostError::NotAGroup(address));
        }
        let mut wanted = addresses.to_vec();
        wanted.sort_unstable();
        wanted.dedup();
        if wanted.len() > MAX_GROUPS {
            return Err(HostError::TooManyGroups(wanted.len()));
        }
        let joined = wanted.iter().map(|&address| {
            let old = self.find(address).map(|index| self.groups[index]);
            old.filter(|old| old.joined).unwrap_or(Group::changed(address, true))
        });
        // A leave that doesn't fit goes unreported, and the switch times the group out.
        let left = (self.groups.iter())
            .filter(|old| wanted.binary_search(&old.address).is_err())
            .map(|&old| if old.joined { Group::changed(old.address, false) } else { old })
            .take(MAX_GROUPS);
        let mut groups: Vec<_> = joined.chain(left).collect();
        groups.sort_unstable_by_key(|group| group.address);
        if groups.iter().any(|group| group.changes_owed == CHANGE_REPORTS) {
            self.cursor = 0;
            self.sweep_at = now;
        }
        self.groups = groups;
        Ok(())
    }

    fn random_time(&mut self, below: Duration) -> Duration {
        Duration::from_nanos(self.jitter.u64(..=nanos(below)))
    }

    fn defer_to_querier(&mut self, now: Instant) {
        self.query_at = now + QUERIER_TIMEOUT + self.random_time(TAKEOVER_SPREAD);
    }

    /// Others' reports never hold ours back: a snooping switch must hear from every port.
    pub fn handle_query(&mut self, now: Instant, query: &Igmp, tail: &[u8]) {
        if query.group().is_unspecified() {
            self.defer_to_querier(now);
            if tail.is_empty() {
                self.version_2_until = now + VERSION_2_TIMEOUT;
            }
            self.owe_all(now);
        } else if let Some(index) = self.find(query.group()) {
            self.groups[index].state_owed = self.groups[index].joined;
        } else {
            return;
        }
        // Start in the second quarter of the time allowed, which leaves time for a long sweep.
        let allowed = query.response_time(tail).clamp(Duration::from_millis(100), REFRESH_INTERVAL);
        let delay = allowed / 4 + self.random_time(allowed / 4);
        self.sweep_at = self.sweep_at.min(now + delay);
    }

    fn owe_all(&mut self, now: Instant) {
        self.groups.iter_mut().for_each(|group| group.state_owed = group.joined);
        self.refresh_at = now + REFRESH_INTERVAL;
    }

    pub fn poll_timers<P: Port>(&mut self, link: &mut Link<P>, now: Instant) -> Instant {
        if now >= self.query_at {
            self.query_at = now + Duration::from_secs(QUERY_INTERVAL_SECONDS.into());
            if self.groups.iter().any(|group| group.joined) {
                send_query(link, now < self.version_2_until);
            }
        }
        if now >= self.refresh_at {
            self.owe_all(now);
            self.sweep_at = now;
        }
        if now >= self.sweep_at {
            self.sweep_at = self.sweep(link, now);
        }
        self.query_at.min(self.refresh_at).min(self.sweep_at)
    }

    /// Sends the next few reports, and returns when to go on.
    fn sweep<P: Port>(&mut self, link: &mut Link<P>, now: Instant) -> Instant {
        let version_2 = now < self.version_2_until;
        let per_frame = if version_2 { 1 } else { RECORDS_PER_REPORT };
        for _ in 0..FRAMES_PER_STEP {
            let mut records = ArrayVec::<GroupRecord, RECORDS_PER_REPORT>::new();
            let mut end = self.cursor;
            while let Some(mut group) = self.groups.get(end).copied()
                && records.len() < per_frame
            {
                records.extend(group.owes_report().then(|| group.pay()));
                end += 1;
            }
            let sent = match records.as_slice() {
                [] => return self.finish_sweep(now),
                [record] if version_2 => send_report_v2(link, record),
                records => send_report_v3(link, records),
            };
            if !sent {
                return now + REPEAT_INTERVAL;
            }
            link.counters.igmp_reports_sent += 1;
            for group in &mut self.groups[self.cursor..end] {
                group.pay();
            }
            self.cursor = end;
        }
        now + STEP_INTERVAL
    }

    fn finish_sweep(&mut self, now: Instant) -> Instant {
        self.cursor = 0;
        self.groups.retain(|group| group.joined || group.owes_report());
        let again = self.groups.iter().any(Group::owes_report);
        if again { now + REPEAT_INTERVAL } else { Instant::NEVER }
    }
}

fn send_report_v2<P: Port>(link: &mut Link<P>, record: &GroupRecord) -> bool {
    let (kind, destination) = match record.kind {
        igmp::CHANGE_TO_INCLUDE => (igmp::LEAVE_V2, igmp::ALL_ROUTERS),
        _ => (igmp::REPORT_V2, record.group()),
    };
    send(link, link.config.address, destination, Igmp::new(kind, 0, record.group(), &[]), &[])
}

fn send_report_v3<P: Port>(link: &mut Link<P>, records: &[GroupRecord]) -> bool {
    let Ok(count) = u16::try_from(records.len()) else { return false };
    let header = Igmp::report_v3(count, records.as_bytes());
    send(link, link.config.address, igmp::ALL_V3_ROUTERS, header, records.as_bytes())
}

/// Queries from 0.0.0.0, as a snooping switch does (RFC 4541, 2.1.1). A switch that follows that
/// advice won't take this host for a router and send it every group. Linux's bridge still does.
fn send_query<P: Port>(link: &mut Link<P>, version_2: bool) {
    let tail = QueryTail::new(QUERY_ROBUSTNESS, QUERY_INTERVAL_SECONDS);
    let tail = if version_2 { &[] } else { tail.as_bytes() };
    let header = Igmp::new(igmp::QUERY, QUERY_RESPONSE_TENTHS, Ipv4Addr::UNSPECIFIED, tail);
    let sent = send(link, Ipv4Addr::UNSPECIFIED, igmp::ALL_HOSTS, header, tail);
    link.counters.igmp_queries_sent += u64::from(sent);
}

fn send<P: Port>(
    link: &mut Link<P>,
    source: Ipv4Addr,
    destination: Ipv4Addr,
    header: Igmp,
    tail: &[u8],
) -> bool {
    let Ok(message_bytes) = u16::try_from(Igmp::BYTES + tail.len()) else { return false };
    let ip = Ipv4::for_igmp(source, destination, message_bytes);
    let packet_bytes = ip.total_bytes.get().into();
    link.send(MacAddress::of_group(destination), ethernet::IPV4, packet_bytes, |buffer| {
        let (option, message) = ip.emit(buffer)?.split_at_mut(ROUTER_ALERT.len());
        option.copy_from_slice(&ROUTER_ALERT);
        header.emit(message)?.copy_from_slice(tail);
        Ok(())
    })
}
