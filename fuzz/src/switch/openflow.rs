//! Any bytes as OpenFlow messages, into the decoder and the agent behind it, between frames.
//!
//! An input is a stream of messages, framed by their own lengths. The first three bytes of each
//! transaction id choose the connection, what else happens, and a frame to send afterwards.

use super::{connect, encoded, samples, switch};
use crate::{Reach, Target};
use bidcast_protocol::time::{Duration, Instant};
use openflow_agent::codec::{self, Header, Instruction, List, Message};
use openflow_agent::switch::Switch;

/// The target for messages.
pub const OPENFLOW: Target = Target { name: "openflow", seeds, exercise };

fn seeds() -> Vec<Vec<u8>> {
    let requests: Vec<_> = samples::messages().iter().map(encoded).collect();
    let mut switch = switch(false);
    let id = connect(&mut switch);
    requests.iter().for_each(|request| switch.handle_message(Instant(0), id, request));
    let mut seeds = vec![requests.concat(), requests[..9].concat()];
    // What a switch says is for the controller's side of the decoder.
    seeds.extend(std::iter::from_fn(|| switch.poll_message()).map(|(_, reply)| reply));
    seeds.extend(requests);
    seeds
}

fn exercise(mut input: &[u8], reach: &mut Reach) {
    let (mut switch, mut now) = (switch(input.len() % 2 == 1), Instant(0));
    let (mut ids, frames) = ([(); 2].map(|()| connect(&mut switch)), samples::frames());
    while let Some(header) = Header::parse(input) {
        let length = usize::from(header.length).clamp(Header::BYTES, input.len());
        let (message, [connection, event, frame, _]) = (&input[..length], header.xid.to_be_bytes());
        input = &input[length..];
        check_codec(message, reach);
        let id = &mut ids[usize::from(connection % 2)];
        switch.handle_message(now, *id, message);
        match event % 8 {
            1 => now = now + Duration::from_millis(u64::from(event) * 20),
            2 => switch.set_link(now, (event / 8 % 4).into(), event >= 128),
            3 => switch.set_paused(*id, event >= 128),
            4 => {
                switch.disconnect(*id);
                *id = connect(&mut switch);
            }
            5 => continue,
            _ => {}
        }
        let frame = &frames[usize::from(frame) % frames.len()];
        if switch.process(now, 1, frame).map(|copy| copy.to_vec(frame)).count() > 0 {
            reach.insert("forwarded");
        }
        settle(&mut switch, now, reach);
    }
}

/// What decodes must survive another round, and be fit to show.
fn check_codec(bytes: &[u8], reach: &mut Reach) {
    let Ok((_, message)) = codec::decode(bytes) else { return };
    assert_eq!(codec::decode(&encoded(&message)), Ok((1, message.clone())));
    if let Message::FlowMod(rule) = message {
        let text = format!("{} {}", rule.matching, List::<Instruction>(&rule.instructions));
        assert!(text.is_ascii());
        reach.insert("shown");
    }
}

fn settle(switch: &mut Switch, now: Instant, reach: &mut Reach) {
    for _ in 0..10_000 {
        let is_done = switch.poll(now) > now;
        while let Some((_, bytes)) = switch.poll_message() {
            reach.insert(match codec::decode(&bytes).expect("the switch has said nonsense").1 {
                Message::Error { .. } => "refused",
                Message::PacketIn(_) => "packet_in",
                Message::FlowRemoved(_) => "flow_removed",
                Message::PortStatus(_) => "port_status",
                Message::MultipartReply { .. } => "dumped",
                _ => "answered",
            });
        }
        while switch.poll_frame().is_some() || switch.poll_closed().is_some() {}
        if is_done {
            return;
        }
    }
    panic!("the switch never comes to rest");
}
