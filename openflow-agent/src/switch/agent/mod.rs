//! The agent: a switch's end of its OpenFlow connections. Noticing a dead peer is the channel's job.

mod check;
mod replies;
mod requests;
mod session;
mod tasks;

use bidcast_protocol::time::Instant;

use self::session::Phase;
pub(super) use self::session::Sessions;
pub use self::session::{ConnectionId, MAX_CONNECTIONS};
use super::{MAX_OWN_FRAMES, Switch};
use crate::codec::{self, Error, Header, MAX_MESSAGE_BYTES, Message};

/// The most waiting messages of one connection that one poll takes on.
const STEP_MESSAGES: usize = 16;

impl Switch {
    /// Starts a session with a controller, by queueing a hello.
    pub fn connect(&mut self) -> ConnectionId {
        self.state.sessions.add(true)
    }

    /// Starts a session with a peer that may be only a tool, such as one that a listener has
    /// accepted. For the fail mode, it counts as a controller once it asks to be master or equal.
    pub fn accept(&mut self) -> ConnectionId {
        self.state.sessions.add(false)
    }

    /// Ends a session. The messages that have come are still carried out.
    pub fn disconnect(&mut self, id: ConnectionId) {
        if let Some(index) = self.state.sessions.position(id) {
            let session = &mut self.state.sessions.all[index];
            (session.phase, session.outbox) = (Phase::Gone, Default::default());
        }
    }

    /// Takes in one whole message. It is carried out now, unless earlier ones are waiting.
    pub fn handle_message(&mut self, now: Instant, id: ConnectionId, message: &[u8]) {
        let Some(index) = self.state.sessions.position(id) else { return };
        let can_serve = self.can_serve(index);
        let session = &mut self.state.sessions.all[index];
        if session.phase == Phase::Closing {
            return;
        }
        self.state.counters.messages += 1;
        if can_serve && !session.has_work() {
            self.serve(now, index, message);
        } else if !session.inbox.push(message.to_vec()) {
            session.abort();
        }
    }

    /// Whether it is wise to hand over more messages now. While it isn't, [`Self::poll`] has work
    /// to do. A connection with 16 MiB of messages waiting is closed.
    pub fn wants_messages(&self) -> bool {
        !self.state.sessions.all.iter().any(|it| it.inbox.is_busy() && !it.is_paused)
    }

    /// Says that a connection's queue is full, or that it has room again. While it is full, the
    /// switch keeps its messages, and soon stops its dumps and drops its packet-ins.
    pub fn set_paused(&mut self, id: ConnectionId, is_paused: bool) {
        if let Some(index) = self.state.sessions.position(id) {
            self.state.sessions.all[index].is_paused = is_paused;
        }
    }

    /// The next message to send on a connection that isn't paused.
    pub fn poll_message(&mut self) -> Option<(ConnectionId, Vec<u8>)> {
        let mut ready = self.state.sessions.all.iter_mut().filter(|session| !session.is_paused);
        ready.find_map(|session| Some((session.id, session.outbox.pop()?)))
    }

    /// The next connection that the switch has ended, to be closed once what it was given is sent.
    pub fn poll_closed(&mut self) -> Option<ConnectionId> {
        let mut sessions = self.state.sessions.all.iter_mut();
        let session = sessions.find(|it| it.phase == Phase::Closing && it.outbox.is_empty())?;
        session.phase = Phase::Gone;
        Some(session.id)
    }

    pub(super) fn poll_sessions(&mut self, now: Instant) -> Instant {
        let mut deadline = Instant::NEVER;
        for index in 0..self.state.sessions.all.len() {
            self.work(now, index);
            let session = &self.state.sessions.all[index];
            if session.has_work() && !(session.is_paused && session.outbox.is_busy()) {
                deadline = now;
            }
        }
        self.state.sessions.all.retain(|it| it.phase != Phase::Gone || it.has_work());
        deadline
    }

    /// Whether there is room for all that a message may bring about.
    fn can_serve(&self, index: usize) -> bool {
        !self.state.sessions.all[index].outbox.is_busy()
            && self.own_frames.len() < MAX_OWN_FRAMES / 2
    }

    fn work(&mut self, now: Instant, index: usize) {
        for _ in 0..STEP_MESSAGES {
            if !self.can_serve(index) {
                return;
            }
            let session = &mut self.state.sessions.all[index];
            if let Some(task) = session.task.take() {
                return self.advance(now, index, task);
            }
            let Some(message) = session.inbox.pop() else { return };
            self.serve(now, index, &message);
        }
    }

    fn serve(&mut self, now: Instant, index: usize, bytes: &[u8]) {
        let session = &mut self.state.sessions.all[index];
        let Some(header) = Header::parse(bytes) else { return session.abort() };
        match (session.phase, codec::decode(bytes)) {
            (Phase::Greeting, Ok((_, Message::Hello(hello)))) if hello.is_compatible() => {
                session.phase = Phase::Open;
            }
            (Phase::Greeting, _) => {
                let data = b"this switch speaks OpenFlow 1.3 only, after a hello".to_vec();
                session
                    .send(header.xid, &Message::Error { error: Error::HELLO_INCOMPATIBLE, data });
                (session.phase, session.inbox) = (Phase::Closing, Default::default());
                self.state.counters.refusals += 1;
            }
            // An error is never answered, not even a malformed one, or two peers could go on for ever.
            _ if header.kind == 1 => {}
            (_, decoded) => {
                match decoded.and_then(|(xid, message)| self.handle(now, index, xid, message)) {
                    Ok(None) => {}
                    Ok(Some(reply)) => self.state.sessions.all[index].send(header.xid, &reply),
                    Err(error) => self.refuse(index, header.xid, error, bytes),
                }
            }
        }
    }

    fn refuse(&mut self, index: usize, xid: u32, error: Error, request: &[u8]) {
        let data = request[..request.len().min(MAX_MESSAGE_BYTES - Header::BYTES - 4)].to_vec();
        self.state.counters.refusals += 1;
        self.state.sessions.all[index].send(xid, &Message::Error { error, data });
    }
}
