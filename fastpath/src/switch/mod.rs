//! An OpenFlow switch on real ports, which is itself a [`Port`]: its LOCAL one.
//!
//! An [`Engine`](crate::engine::Engine) runs on it as on any port. The loop calls
//! [`SwitchPort::turn`] before each of the engine's turns, since a port is never told the time.

#![forbid(unsafe_code)]

mod cable;
mod faults;
mod local;
mod wiring;

use bidcast_protocol::time::{Duration, Instant};
use openflow_agent::codec::port::{CONTROLLER, LOCAL};
use openflow_agent::switch::{Config, PortConfig, Switch};

use self::cable::Cable;
pub use self::cable::QUEUE_FRAMES;
pub use self::faults::Faults;
use self::faults::Sieve;
pub use self::local::Local;
use self::wiring::Wiring;
use crate::engine::Turn;
use crate::port::{BURST, Burst, MacAddress, Port};

/// How often links are looked at.
const LINK_CHECK_EVERY: Duration = Duration::from_millis(50);

/// A port that is to join a switch.
pub struct Member<P> {
    /// The port.
    pub port: P,
    /// What controllers show for it.
    pub name: String,
    /// It leads to hosts only, so spanning tree lets it forward at once.
    pub is_edge: bool,
}

/// A switch with its ports.
pub struct SwitchPort<P: Port> {
    switch: Switch,
    wiring: Wiring<P>,
    sieve: Option<Sieve>,
    now: Instant,
    next_link_check: Instant,
}

impl<P: Port> SwitchPort<P> {
    /// A switch whose ports are numbered from 1, in the order of `members`.
    pub fn new(now: Instant, config: Config, members: Vec<Member<P>>, local: Local<P>) -> Self {
        let describe = |it: &Member<P>| PortConfig {
            name: it.name.clone(),
            mac: it.port.mac(),
            is_edge: it.is_edge,
        };
        let switch = Switch::new(now, config, &members.iter().map(describe).collect::<Vec<_>>());
        let cables = members.into_iter().map(|member| Cable::new(member.port)).collect();
        Self { switch, wiring: Wiring::new(cables, local), sieve: None, now, next_link_check: now }
    }

    /// Replaces the faults that it makes on purpose.
    pub fn set_faults(&mut self, faults: Faults) {
        self.sieve = Sieve::new(faults, self.now.0);
    }

    /// Fires the switch's timers, forwards a burst from each port, and transmits. What is for the
    /// LOCAL port waits for [`Port::receive`]. Call it after handing the switch messages, too.
    pub fn turn(&mut self, now: Instant) -> Turn {
        self.now = now;
        if now >= self.next_link_check {
            self.next_link_check = now + LINK_CHECK_EVERY;
            for (cable, number) in self.wiring.cables.iter().zip(1..) {
                self.switch.set_link(now, number, cable.port.link_is_up());
            }
        }
        // First, so that no frame follows a spanning tree that is out of date.
        let deadline = self.switch.poll(now).min(self.next_link_check);
        let mut was_busy = deadline <= now;
        while let Some((port, bytes)) = self.switch.poll_frame() {
            if self.sieve.as_mut().is_none_or(|sieve| sieve.passes(CONTROLLER, port)) {
                self.wiring.send_bytes(now, port, &bytes, &[]);
            }
            was_busy = true;
        }
        let mut frames = Burst::new();
        // When the store falls behind, frames wait in the ports' rings, which are deeper.
        if self.wiring.for_store.len() < BURST {
            for (index, number) in (0..self.wiring.cables.len()).zip(1..) {
                let port = &mut self.wiring.cables[index].port;
                port.receive(&mut frames);
                if port.link_has_changed() {
                    self.switch.set_link(now, number, port.link_is_up());
                    was_busy = true;
                }
                was_busy |= self.forward(number, &mut frames);
            }
        }
        if let Some(kernel) = &mut self.wiring.kernel {
            kernel.port.receive(&mut frames);
            was_busy |= self.forward(LOCAL, &mut frames);
        }
        self.flush();
        Turn { began: now, was_busy: was_busy || self.has_local_frames(), deadline }
    }

    /// Whether [`Port::receive`] has frames.
    pub fn has_local_frames(&self) -> bool {
        !self.wiring.for_store.is_empty()
    }

    /// The switch.
    pub fn switch(&self) -> &Switch {
        &self.switch
    }

    /// The switch, to exchange messages with.
    pub fn switch_mut(&mut self) -> &mut Switch {
        &mut self.switch
    }

    /// The ports in the order of their numbers, and then the kernel's if there is one.
    pub fn ports_mut(&mut self) -> impl Iterator<Item = &mut P> {
        self.wiring.cables.iter_mut().chain(&mut self.wiring.kernel).map(|cable| &mut cable.port)
    }

    /// Returns whether there were any frames.
    fn forward(&mut self, in_port: u32, frames: &mut Burst<P::Frame>) -> bool {
        if frames.is_empty() {
            return false;
        }
        if let Some(sieve) = &mut self.sieve {
            let is_admitted = sieve.admits(in_port);
            for frame in frames.drain(..).filter(|_| is_admitted) {
                let outputs = self.switch.process(self.now, in_port, frame.as_ref());
                for output in outputs.filter(|output| sieve.passes(in_port, output.port)) {
                    self.wiring.send_shared(self.now, &frame, output);
                }
            }
            return true;
        }
        self.switch.prepare(in_port, frames.iter().map(AsRef::as_ref));
        for frame in frames.drain(..) {
            let outputs = self.switch.process(self.now, in_port, frame.as_ref());
            self.wiring.send(self.now, frame, outputs);
        }
        true
    }

    fn flush(&mut self) {
        self.wiring.flush(self.now, |port, frames| self.switch.count_send_drops(port, frames));
    }
}

impl<P: Port> Port for SwitchPort<P> {
    type Frame = P::Frame;

    fn mac(&self) -> MacAddress {
        self.switch.config().mac
    }

    fn receive(&mut self, frames: &mut Burst<P::Frame>) {
        let waiting = &mut self.wiring.for_store;
        frames.extend(waiting.drain(..waiting.len().min(frames.remaining_capacity())));
    }

    fn allocate(&mut self, bytes: usize) -> Option<P::Frame> {
        self.wiring.cables.first_mut()?.port.allocate(bytes)
    }

    /// Takes nothing while a port is working off a long queue, so the host's bulk data is held
    /// back, not lost.
    fn transmit(&mut self, frames: &mut Burst<P::Frame>) {
        if !self.wiring.cables.iter().any(|cable| cable.is_congested(self.now)) {
            self.forward(LOCAL, frames);
        }
        self.flush();
    }

    fn has_backlog(&self) -> bool {
        self.wiring.cables.iter().any(Cable::has_backlog)
    }

    fn free_frames(&self) -> usize {
        self.wiring.cables.first().map_or(0, |cable| cable.port.free_frames())
    }
}
