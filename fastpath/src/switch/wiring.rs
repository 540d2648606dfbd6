//! Turns the pipeline's outputs into frames on ports, copying as little as it can.

use std::collections::VecDeque;
use std::ops::Range;

use bidcast_protocol::time::Instant;
use openflow_agent::codec::port::LOCAL;
use openflow_agent::switch::{Output, Outputs};

use super::cable::Cable;
use super::local::{Local, Taker, taker};
use crate::port::{BURST, Port, joined};

pub struct Wiring<P: Port> {
    /// Port 1 first.
    pub cables: Vec<Cable<P>>,
    pub kernel: Option<Cable<P>>,
    pub for_store: VecDeque<P::Frame>,
    store_frames: usize,
    udp_ports: Option<Range<u16>>,
    local_drops: u64,
}

impl<P: Port> Wiring<P> {
    pub fn new(cables: Vec<Cable<P>>, local: Local<P>) -> Self {
        let store_frames = (cables.len() + 2) * BURST + super::QUEUE_FRAMES;
        Self {
            cables,
            kernel: local.kernel.map(Cable::new),
            for_store: VecDeque::with_capacity(store_frames),
            store_frames,
            udp_ports: local.store,
            local_drops: 0,
        }
    }

    /// Sends a frame's copies.
    #[inline]
    pub fn send(&mut self, now: Instant, frame: P::Frame, mut outputs: Outputs<'_>) {
        if outputs.len() > 1 {
            return self.spread(now, frame, outputs);
        }
        match outputs.next() {
            Some(only) if only.head.len() == only.tail => self.send_in_place(now, frame, only),
            Some(only) => self.send_shared(now, &frame, only),
            None => {}
        }
    }

    /// One copy gets the frame itself, if rewriting it in place spoils nothing that the others
    /// share. LOCAL comes first for that, since its reader needs a frame in one piece.
    fn spread(&mut self, now: Instant, frame: P::Frame, outputs: Outputs<'_>) {
        let shared_from = outputs.clone().map(|it| it.tail).min().unwrap_or(0);
        let heirs = outputs
            .clone()
            .enumerate()
            .filter(|(_, it)| it.head.len() == it.tail && it.tail == shared_from);
        let heir = heirs.max_by_key(|(_, it)| it.port == LOCAL && self.udp_ports.is_some());
        for (index, output) in outputs.enumerate() {
            if heir.is_none_or(|(heir, _)| heir != index) {
                self.send_shared(now, &frame, output);
            }
        }
        if let Some((_, output)) = heir {
            self.send_in_place(now, frame, output);
        }
    }

    #[inline]
    fn send_in_place(&mut self, now: Instant, mut frame: P::Frame, output: Output<'_>) {
        if !output.head.is_empty() {
            frame.as_mut()[..output.head.len()].copy_from_slice(output.head);
        }
        match self.cable(output.port) {
            Some(cable) => cable.push(now, Some(frame)),
            None => self.send_local(now, frame),
        }
    }

    pub fn send_shared(
        &mut self,
        now: Instant,
        frame: &P::Frame,
        Output { port, head, tail }: Output<'_>,
    ) {
        match self.cable(port) {
            Some(cable) => {
                let copy = cable.port.share(head, frame, tail);
                cable.push(now, copy);
            }
            None => self.send_bytes(now, port, head, &frame.as_ref()[tail..]),
        }
    }

    /// Sends a new frame that is `head` and then `tail`.
    pub fn send_bytes(&mut self, now: Instant, port: u32, head: &[u8], tail: &[u8]) {
        if let Some(cable) = self.cable(port) {
            let frame = joined(&mut cable.port, head, tail);
            cable.push(now, frame);
        } else if self.udp_ports.is_some() || self.kernel.is_some() {
            match self.cables.first_mut().and_then(|cable| joined(&mut cable.port, head, tail)) {
                Some(frame) => self.send_local(now, frame),
                None => self.local_drops += 1,
            }
        }
    }

    fn send_local(&mut self, now: Instant, frame: P::Frame) {
        if let Some(kernel) = &mut self.kernel {
            match self.udp_ports.as_ref().map_or(Taker::Kernel, |it| taker(frame.as_ref(), it)) {
                Taker::Kernel => return kernel.push(now, Some(frame)),
                Taker::Both => {
                    let copy = joined(&mut kernel.port, &[], frame.as_ref());
                    kernel.push(now, copy);
                }
                Taker::Store => {}
            }
        }
        if self.for_store.len() == self.store_frames {
            self.local_drops += 1;
        } else if self.udp_ports.is_some() {
            self.for_store.push_back(frame);
        }
    }

    #[inline]
    fn cable(&mut self, port: u32) -> Option<&mut Cable<P>> {
        self.cables.get_mut((port as usize).wrapping_sub(1))
    }

    /// Transmits, and reports how many frames each port has dropped since the last call.
    pub fn flush(&mut self, now: Instant, mut report_drops: impl FnMut(u32, u64)) {
        let kernel = self.kernel.iter_mut().map(|cable| (cable, LOCAL));
        for (cable, number) in self.cables.iter_mut().zip(1..).chain(kernel) {
            cable.flush(now);
            if cable.drops > 0 {
                report_drops(number, std::mem::take(&mut cable.drops));
            }
        }
        if self.local_drops > 0 {
            report_drops(LOCAL, std::mem::take(&mut self.local_drops));
        }
    }
}
