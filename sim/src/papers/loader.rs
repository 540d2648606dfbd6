//! An initiator that puts chunks as fast as they are acknowledged, with no record to name them.

use super::tally::Tally;
use crate::station::{Guest, SimPort};
use crate::{World, content};
use bidcast_client::{Bytes, Transport};
use bidcast_fastpath::transport::HostTransport;
use bidcast_protocol::hash::ChunkId;
use bidcast_protocol::ids::{BucketId, DedupDomain};
use bidcast_protocol::initiator::{Answer, Initiator, Operation, Options, Ticket};
use bidcast_protocol::storage::ChunkInfo;
use bidcast_protocol::time::Instant;
use std::cell::RefCell;
use std::rc::Rc;

pub(super) struct Loader {
    initiator: Initiator,
    transport: HostTransport<SimPort>,
    /// Each chunk is these bytes, with the next serial number at their start.
    pattern: Bytes,
    serial: u128,
    /// For each ticket, when its put began.
    began: Vec<Instant>,
    /// When to begin. The map must be there by then.
    start: Instant,
    tally: Rc<RefCell<Tally>>,
}

impl Loader {
    /// Adds one to `world`, which keeps `depth` chunks under way from `start` on.
    pub(super) fn invite(
        world: &mut World,
        depth: usize,
        start: Instant,
        tally: Rc<RefCell<Tally>>,
    ) {
        let (number, chunk_bytes) = (world.stations.len(), world.setup().settings.chunk_bytes);
        world.invite(|config, session, transport| {
            let options = Options {
                seeds: vec![config.seeds[number % config.seeds.len()]],
                key: config.key,
                timeout: config.timeout,
                receive_window_bytes: transport.receive_window_bytes(),
            };
            let mut initiator = Initiator::new(options, session);
            initiator.submit(transport.now, Ticket(depth), Operation::Map);
            let (pattern, serial) =
                (content(0, chunk_bytes as usize), u128::from_le_bytes(session.0));
            Self { initiator, transport, pattern, serial, began: vec![start; depth], start, tally }
        });
    }

    fn put(&mut self, now: Instant, ticket: usize) {
        self.serial = self.serial.wrapping_add(1);
        let serial = self.serial.to_le_bytes();
        let (bytes, domain) = ([&serial, &self.pattern[serial.len()..]].concat(), DedupDomain(1));
        let length = u32::try_from(bytes.len()).expect("a chunk's length");
        let chunk = ChunkInfo { id: ChunkId::of(domain, &bytes), domain, length };
        self.began[ticket] = now;
        self.initiator.submit(now, Ticket(ticket), Operation::PutChunk(chunk, bytes.into(), None));
    }
}

impl Guest for Loader {
    fn turn(&mut self, now: Instant) -> Instant {
        self.transport.now = now;
        self.transport
            .receive(|datagram, sink| self.initiator.handle_datagram(now, datagram, sink));
        if self.start <= now {
            self.start = Instant::NEVER;
            (0..self.began.len()).for_each(|ticket| self.put(now, ticket));
        }
        while let Some((Ticket(ticket), result)) = self.initiator.poll_finished() {
            match result.expect("nothing fails in calm weather") {
                // As a client does to find its bucket. It shows how long a round trip is.
                Answer::Map(_) => {
                    let read = Operation::Read(BucketId(0), self.serial.to_string());
                    self.initiator.submit(now, Ticket(ticket), read);
                }
                Answer::Holders(holders) => {
                    assert_eq!(Some(holders.len()), self.initiator.map().map(|it| it.copies()));
                    self.tally.borrow_mut().add(now - self.began[ticket]);
                    self.put(now, ticket);
                }
                _ => {}
            }
        }
        let deadline = self.initiator.poll(now, &mut self.transport);
        self.transport.flush();
        deadline.min(self.transport.deadline).min(self.start)
    }
}
