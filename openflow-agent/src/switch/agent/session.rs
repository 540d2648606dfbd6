//! The connections, each with its role and its two queues.

use std::collections::VecDeque;

use super::tasks::Task;
use crate::codec::{
    self, AsyncConfig, Error, FlowRemoved, Hello, Message, PacketIn, PacketInReason,
    PortDescription, PortReason, PortStatus, Role, RoleMessage,
};
use crate::switch::Counters;

/// The most connections at once. One more is closed at once.
pub const MAX_CONNECTIONS: usize = 64;
/// With this much waiting in either direction, a connection gets no more work or packet-ins.
const BUSY_BYTES: usize = 256 << 10;
/// With this much, it is closed.
const OVERFLOW_BYTES: usize = 16 << 20;
/// What a message in a queue costs beyond its bytes.
const OVERHEAD_BYTES: usize = 48;

/// One connection to a switch. Ids are never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

#[derive(Default)]
pub struct Queue {
    messages: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl Queue {
    /// Returns false if the queue has overflowed.
    pub fn push(&mut self, message: Vec<u8>) -> bool {
        self.bytes += message.len() + OVERHEAD_BYTES;
        self.messages.push_back(message);
        self.bytes <= OVERFLOW_BYTES
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.messages.pop_front().inspect(|message| self.bytes -= message.len() + OVERHEAD_BYTES)
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.bytes >= BUSY_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The peer's hello is awaited.
    Greeting,
    Open,
    /// The switch has closed it. Its last messages are still to be taken, and then that news.
    Closing,
    /// It has ended. What it asked for is still carried out.
    Gone,
}

pub struct Session {
    pub id: ConnectionId,
    pub phase: Phase,
    pub is_controller: bool,
    pub is_paused: bool,
    pub role: Role,
    pub wanted: AsyncConfig,
    pub miss_send_bytes: u16,
    pub inbox: Queue,
    pub outbox: Queue,
    /// A request that takes several steps. Later ones wait for it, so a barrier needs no more.
    pub task: Option<Box<Task>>,
}

impl Session {
    pub fn send(&mut self, xid: u32, message: &Message) {
        let mut bytes = Vec::new();
        if matches!(self.phase, Phase::Greeting | Phase::Open)
            && codec::encode(xid, message, &mut bytes)
            && !self.outbox.push(bytes)
        {
            self.abort();
        }
    }

    /// Closes it with nothing more said or read.
    pub fn abort(&mut self) {
        (self.inbox, self.outbox) = Default::default();
        self.phase = Phase::Closing;
    }

    pub fn has_work(&self) -> bool {
        self.task.is_some() || !self.inbox.is_empty()
    }

    fn wants(&self, masks: [u32; 2], reason: u8) -> bool {
        self.phase == Phase::Open && masks[usize::from(self.role == Role::Slave)] & 1 << reason != 0
    }
}

#[derive(Default)]
pub struct Sessions {
    pub all: Vec<Session>,
    next_id: u64,
    /// The latest election that a master or a slave has named.
    generation: Option<u64>,
}

impl Sessions {
    pub fn add(&mut self, is_controller: bool) -> ConnectionId {
        self.next_id += 1;
        let mut session = Session {
            id: ConnectionId(self.next_id),
            phase: if self.all.len() < MAX_CONNECTIONS { Phase::Greeting } else { Phase::Closing },
            is_controller,
            is_paused: false,
            role: Role::Equal,
            wanted: AsyncConfig::default(),
            miss_send_bytes: 128,
            inbox: Queue::default(),
            outbox: Queue::default(),
            task: None,
        };
        session.send(0, &Message::Hello(Hello::OURS));
        self.all.push(session);
        ConnectionId(self.next_id)
    }

    pub fn position(&self, id: ConnectionId) -> Option<usize> {
        self.all.iter().position(|session| session.id == id && session.phase != Phase::Gone)
    }

    pub fn open(&self) -> usize {
        self.all.iter().filter(|session| session.phase == Phase::Open).count()
    }

    pub fn has_controller(&self) -> bool {
        self.all.iter().any(|session| session.is_controller && session.phase == Phase::Open)
    }

    pub fn change_role(&mut self, index: usize, asked: RoleMessage) -> Result<RoleMessage, Error> {
        if matches!(asked.role, Role::Master | Role::Slave) {
            let is_older = |seen: u64| asked.generation.wrapping_sub(seen).cast_signed() < 0;
            if self.generation.is_some_and(is_older) {
                return Err(Error::ROLE_STALE);
            }
            self.generation = Some(asked.generation);
        }
        if asked.role == Role::Master {
            let masters = self.all.iter_mut().filter(|session| session.role == Role::Master);
            masters.for_each(|session| session.role = Role::Slave);
        }
        let session = &mut self.all[index];
        if asked.role != Role::NoChange {
            session.role = asked.role;
            session.is_controller |= asked.role != Role::Slave;
        }
        Ok(RoleMessage { role: session.role, generation: self.generation.unwrap_or(u64::MAX) })
    }

    /// Sends a packet to those who want it and are keeping up. It is built only for them.
    pub fn packet_in(
        &mut self,
        reason: PacketInReason,
        counters: &mut Counters,
        build: impl Fn() -> PacketIn,
    ) {
        for session in self.all.iter_mut().filter(|it| it.wants(it.wanted.packet_in, reason as u8))
        {
            if session.outbox.is_busy() {
                counters.packet_ins_dropped += 1;
            } else {
                counters.packet_ins += 1;
                session.send(0, &Message::PacketIn(build()));
            }
        }
    }

    pub fn flow_removed(&mut self, notice: Option<FlowRemoved>) {
        if let Some(notice) = notice {
            self.announce(notice.reason as u8, |it| it.flow_removed, &Message::FlowRemoved(notice));
        }
    }

    pub fn port_changed(&mut self, port: &PortDescription) {
        let status = PortStatus { reason: PortReason::Modify, port: port.clone() };
        self.announce(status.reason as u8, |it| it.port_status, &Message::PortStatus(status));
    }

    fn announce(&mut self, reason: u8, masks: fn(&AsyncConfig) -> [u32; 2], message: &Message) {
        let audience = self.all.iter_mut().filter(|it| it.wants(masks(&it.wanted), reason));
        audience.for_each(|session| session.send(0, message));
    }
}
