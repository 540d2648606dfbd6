//! The claim on a namespace that other hosts can reach too.
//!
//! The owner holds an NVMe reservation, so the target refuses everyone else's writes. That outlives
//! a crash, so the owner also changes its key all the time. A newcomer watches the key: if it
//! changes, the owner runs. If not, the newcomer preempts it, which shuts the old owner out, with
//! any of its writes that are still on their way.

use super::connection::wait_for;
use super::environment::{Environment, refusal};
use super::pair::{Pair, Request, Status};
use super::{DmaMemory, SpdkError};
use std::time::Duration;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// How often the owner changes its key.
pub(super) const RENEW_EVERY: Duration = Duration::from_millis(500);
/// How many such periods a key must stand still for its owner to count as dead.
const SILENT_PERIODS: u32 = 6;
/// The high half of our keys, "Bidc". A reservation with any other key is never preempted.
const KEY_MARK: u64 = 0x4269_6463;
const REPORT_BYTES: u32 = 4096;

const REGISTER: u8 = 0x0d;
const REPORT: u8 = 0x0e;
const ACQUIRE: u8 = 0x11;
// The actions of `REGISTER`.
const ADD_KEY: u32 = 0;
const REMOVE_KEY: u32 = 1;
const REPLACE_KEY: u32 = 2;
// The type and an action of `ACQUIRE`.
const WRITE_EXCLUSIVE: u32 = 1 << 8;
const PREEMPT_AND_ABORT: u32 = 2;
/// Has `REPORT` give host ids of 16 bytes.
const EXTENDED: u32 = 1;

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Report {
    /// Counts the changes of keys since the target started.
    generation: U32,
    _kind: u8,
    count: U16,
    _rest: [u8; 57],
    registrants: [Registrant; 63],
}

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Registrant {
    _controller: U16,
    /// Bit 0 says that it holds the reservation.
    status: u8,
    _reserved: [u8; 5],
    key: U64,
    host_id: [u8; 16],
    _rest: [u8; 32],
}

/// After any error, the controller must be stopped and [`Claim::end_session`] called.
pub(super) struct Claim {
    host_id: [u8; 16],
    key: u64,
    timeout: Duration,
    pair: Option<Pair>,
    data: DmaMemory,
}

impl Claim {
    pub fn new(spdk: Environment, host_id: [u8; 16], timeout: Duration) -> Result<Self, SpdkError> {
        let data = DmaMemory::zeroed(spdk, REPORT_BYTES as usize)
            .map_err(|error| refusal("claim the namespace", error))?;
        let [a, b, c, d, ..] = host_id;
        let key = key_after(u32::from_le_bytes([a, b, c, d]).into());
        Ok(Self { host_id, key, timeout, pair: None, data })
    }

    /// Takes the namespace, unless it has a running owner.
    pub fn take(&mut self, pair: Pair) -> Result<(), SpdkError> {
        self.pair = Some(pair);
        let mut holder = self.holder()?.0.map(|it| it.key.get());
        for _ in 0..SILENT_PERIODS {
            let Some(key) = holder else { break };
            if key >> 32 != KEY_MARK {
                return Err(SpdkError::Reserved(key));
            }
            std::thread::sleep(RENEW_EVERY);
            holder = self.holder()?.0.map(|it| it.key.get());
            if holder.is_some_and(|now| now != key) {
                return Err(SpdkError::InUse);
            }
        }
        self.acquire(holder)
    }

    /// Goes on after a reset, unless anyone else has had the namespace in the meantime.
    pub fn resume(&mut self, pair: Pair) -> Result<(), SpdkError> {
        self.pair = Some(pair);
        match self.holder()? {
            (Some(holder), _) if holder.host_id == self.host_id => {
                // The last renewal may or may not have happened.
                self.key = holder.key.get();
                Ok(())
            }
            // The target has restarted, and nobody has come since.
            (None, 0) => self.acquire(None),
            _ => Err(SpdkError::InUse),
        }
    }

    pub fn renew(&mut self) -> Result<(), SpdkError> {
        self.change(REGISTER, REPLACE_KEY, [self.key, key_after(self.key)])?;
        self.key = key_after(self.key);
        Ok(())
    }

    /// Gives the namespace up, so that the next owner need not wait.
    pub fn release(&mut self) -> Result<(), SpdkError> {
        self.change(REGISTER, REMOVE_KEY, [self.key, 0])
    }

    pub fn end_session(&mut self) {
        if let Some(pair) = self.pair.take() {
            pair.free();
        }
    }

    fn acquire(&mut self, dead_key: Option<u64>) -> Result<(), SpdkError> {
        self.change(REGISTER, ADD_KEY, [0, self.key])?;
        let action = WRITE_EXCLUSIVE | dead_key.map_or(0, |_| PREEMPT_AND_ABORT);
        let mut result = self.change(ACQUIRE, action, [self.key, dead_key.unwrap_or(0)]);
        // Preempting a key that has just changed may succeed, and do nothing.
        if result.is_ok() && self.holder()?.0.is_none_or(|it| it.host_id != self.host_id) {
            result = Err(SpdkError::InUse);
        }
        if let Err(SpdkError::InUse) = result {
            self.release()?;
        }
        result
    }

    /// Who holds the reservation, and the target's count of changes.
    fn holder(&mut self) -> Result<(Option<Registrant>, u32), SpdkError> {
        self.data.as_mut().fill(0);
        self.run(REPORT, [REPORT_BYTES / 4 - 1, EXTENDED], REPORT_BYTES)?;
        let report = Report::ref_from_bytes(self.data.as_ref()).expect("the buffer is one report");
        let mut registrants = report.registrants.iter().take(report.count.get().into());
        Ok((registrants.find(|it| it.status & 1 == 1).copied(), report.generation.get()))
    }

    fn change(&mut self, opcode: u8, action: u32, keys: [u64; 2]) -> Result<(), SpdkError> {
        self.data.as_mut()[..16].copy_from_slice(keys.map(U64::new).as_bytes());
        self.run(opcode, [action, 0], 16)
    }

    fn run(&mut self, opcode: u8, words: [u32; 2], bytes: u32) -> Result<(), SpdkError> {
        let failure = |cause: &dyn std::fmt::Display| refusal("claim the namespace", cause);
        let pair = self.pair.as_mut().ok_or_else(|| failure(&Status::QUEUE_DELETED))?;
        // SAFETY: the buffer is long enough. If this returns with no answer, the pair is not polled
        // again, and over TCP only a poll touches the buffer.
        unsafe { pair.send(0, Request::Other { opcode, words, data: self.data.as_ptr(), bytes }) }
            .map_err(|error| failure(&error))?;
        let answer = wait_for(self.timeout, || match pair.poll() {
            true => pair.take_answer().map(|(_, status)| status),
            false => Some(Status::QUEUE_DELETED),
        });
        match answer {
            Some(Status::SUCCESS) => Ok(()),
            Some(Status::RESERVATION_CONFLICT) => Err(SpdkError::InUse),
            Some(status) => Err(failure(&status)),
            None => Err(failure(&"the controller does not answer")),
        }
    }
}

fn key_after(key: u64) -> u64 {
    KEY_MARK << 32 | key.wrapping_add(1) & u64::from(u32::MAX)
}
