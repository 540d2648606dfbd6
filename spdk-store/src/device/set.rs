//! Several devices, end to end, as one.

use super::{Command, Device, Finished, Tag};
use crate::format::narrow;
use bidcast_protocol::time::Instant;
use slab::Slab;
use std::io;

/// A command, which is one for each device if it is a flush.
struct Pending {
    tag: Tag,
    parts_left: usize,
    result: io::Result<()>,
}

/// One core's queues of all of a node's devices. Each must take the buffers of the others.
pub struct DeviceSet<D> {
    members: Vec<D>,
    /// Where each member starts, and then where the last one ends.
    starts: Vec<u64>,
    in_flight: Vec<usize>,
    pending: Slab<Pending>,
}

impl<D: Device> DeviceSet<D> {
    /// Uses the first of `sizes` bytes of each member. No command may reach across two of them.
    pub(crate) fn new(members: Vec<D>, sizes: &[u64]) -> Self {
        let starts = (0..=sizes.len()).map(|count| sizes[..count].iter().sum()).collect();
        Self { in_flight: vec![0; members.len()], members, starts, pending: Slab::new() }
    }

    /// The devices, in the order of the set. A loop that sleeps waits on all their descriptors.
    pub fn members(&self) -> &[D] {
        &self.members
    }

    /// Makes `offset` relative to its member, and returns that.
    fn locate(&self, offset: &mut u64) -> usize {
        let member = self.starts[..self.members.len()].partition_point(|start| start <= offset) - 1;
        *offset -= self.starts[member];
        member
    }

    /// Ends a command, unless other members have yet to.
    fn finish(&mut self, member: usize, part: Finished<D::Memory>) -> Option<Finished<D::Memory>> {
        self.in_flight[member] -= 1;
        let pending = &mut self.pending[narrow(part.tag.0)];
        pending.parts_left -= 1;
        if part.result.is_err() {
            pending.result = part.result;
        }
        (pending.parts_left == 0).then(|| {
            let Pending { tag, result, .. } = self.pending.remove(narrow(part.tag.0));
            Finished { tag, memory: part.memory, result }
        })
    }
}

impl<D: Device> Device for DeviceSet<D> {
    type Memory = D::Memory;

    fn size_bytes(&self) -> u64 {
        self.starts[self.members.len()]
    }

    fn sector_bytes(&self) -> u32 {
        self.members.iter().map(D::sector_bytes).fold(1, u32::max)
    }

    fn queue_depth(&self) -> usize {
        self.members.iter().map(D::queue_depth).fold(usize::MAX, usize::min)
    }

    fn first_write_is_slow(&self) -> bool {
        self.members.iter().any(D::first_write_is_slow)
    }

    fn allocate(&mut self, bytes: usize) -> io::Result<Self::Memory> {
        self.members[0].allocate(bytes)
    }

    fn submit(&mut self, tag: Tag, mut command: Command<Self::Memory>) {
        let member = match &mut command {
            Command::Read(it) | Command::Write(it) | Command::WriteDurably(it) => {
                Some(self.locate(&mut it.offset))
            }
            Command::Deallocate { offset, .. } => Some(self.locate(offset)),
            Command::Flush => None,
        };
        let members = member.map_or(0..self.members.len(), |member| member..member + 1);
        let slot = self.pending.insert(Pending { tag, parts_left: members.len(), result: Ok(()) });
        for member in members {
            self.in_flight[member] += 1;
            let command = std::mem::replace(&mut command, Command::Flush);
            self.members[member].submit(Tag(slot as u64), command);
        }
    }

    fn start(&mut self, now: Instant) {
        self.members.iter_mut().for_each(|member| member.start(now));
    }

    fn poll(&mut self, now: Instant) -> Option<Finished<Self::Memory>> {
        for member in 0..self.members.len() {
            while let Some(part) = self.members[member].poll(now) {
                if let Some(finished) = self.finish(member, part) {
                    return Some(finished);
                }
            }
        }
        None
    }

    fn wait(&mut self) -> Option<Finished<Self::Memory>> {
        loop {
            let member = self.in_flight.iter().position(|&count| count > 0)?;
            let part = self.members[member].wait()?;
            if let Some(finished) = self.finish(member, part) {
                return Some(finished);
            }
        }
    }

    fn next_deadline(&self) -> Instant {
        self.members.iter().map(D::next_deadline).fold(Instant::NEVER, Instant::min)
    }
}
