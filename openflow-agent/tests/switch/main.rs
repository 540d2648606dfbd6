//! The switch, through its public interface: frames and encoded messages in, and the same out.
#![cfg(test)]

mod agent;
mod bounds;
mod frames;
mod pipeline;
mod properties;

use bidcast_packet::MacAddress;
use bidcast_protocol::time::{Duration, Instant};
use openflow_agent::codec::*;
use openflow_agent::switch::{Config, ConnectionId, PortConfig, Switch};

const MAC: MacAddress = MacAddress([2, 0, 0, 0, 0, 9]);

/// A switch of four ports with a controller.
struct Bench {
    switch: Switch,
    now: Instant,
    controller: ConnectionId,
}

fn bytes(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert!(encode(7, message, &mut bytes));
    assert_eq!(decode(&bytes).unwrap(), (7, message.clone()));
    bytes
}

fn apply(actions: impl Into<Vec<Action>>) -> Vec<Instruction> {
    vec![Instruction::ApplyActions(actions.into())]
}

/// A rule in table 0 that sends what it matches to `port`.
fn forward(priority: u16, matching: Match, port: u32) -> FlowMod {
    FlowMod::add(0, priority, matching, apply([Action::output(port)]))
}

fn group(id: u32, kind: GroupKind, buckets: Vec<Bucket>) -> Message {
    Message::GroupMod(GroupMod { command: GroupCommand::Add, kind, id, buckets })
}

fn meter(id: u32, flags: u16, bands: Vec<Band>) -> Message {
    Message::MeterMod(MeterMod { command: MeterCommand::Add, flags, id, bands })
}

impl Bench {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::new(1, MAC);
        change(&mut config);
        let ports =
            ["a", "b", "c", "d"].map(|it| PortConfig { name: it.into(), mac: MAC, is_edge: true });
        let switch = Switch::new(Instant(0), config, &ports);
        let mut bench = Self { switch, now: Instant(0), controller: ConnectionId(0) };
        bench.controller = bench.connect();
        bench
    }

    fn connect(&mut self) -> ConnectionId {
        let (id, hello) = (self.switch.connect(), Message::Hello(Hello::OURS));
        assert_eq!(self.ask_as(id, &hello), [hello]);
        id
    }

    /// Lets the switch finish its work, and returns all that it says.
    fn settle(&mut self) -> Vec<(ConnectionId, Message)> {
        let mut said = Vec::new();
        loop {
            let is_done = self.switch.poll(self.now) > self.now;
            while let Some((id, encoded)) = self.switch.poll_message() {
                let (xid, message) = decode(&encoded).unwrap();
                assert_eq!(bytes(&message)[Header::BYTES..], encoded[Header::BYTES..]);
                assert!(matches!(xid, 0 | 7));
                said.push((id, message));
            }
            if is_done {
                return said;
            }
        }
    }

    fn news(&mut self) -> Vec<Message> {
        self.settle().into_iter().map(|(_, message)| message).collect()
    }

    fn pass(&mut self, milliseconds: u64) -> Vec<Message> {
        self.now = self.now + Duration::from_millis(milliseconds);
        self.news()
    }

    fn ask_as(&mut self, id: ConnectionId, message: &Message) -> Vec<Message> {
        self.switch.handle_message(self.now, id, &bytes(message));
        self.news()
    }

    fn ask(&mut self, message: &Message) -> Vec<Message> {
        self.ask_as(self.controller, message)
    }

    #[track_caller]
    fn tell(&mut self, message: &Message) {
        assert_eq!(self.ask(message), []);
    }

    #[track_caller]
    fn change(&mut self, change: FlowMod) {
        self.tell(&Message::FlowMod(change));
    }

    #[track_caller]
    fn assert_refuses(&mut self, message: &Message, error: Error) {
        assert_eq!(self.ask(message), [Message::Error { error, data: bytes(message) }]);
    }

    fn query(&mut self, request: MultipartRequest) -> Vec<MultipartReply> {
        let parts = self.ask(&Message::MultipartRequest(request));
        let last = parts.len() - 1;
        let unwrap = |(index, part)| match part {
            Message::MultipartReply { reply, more } if more == (index < last) => reply,
            other => panic!("{other:?}"),
        };
        parts.into_iter().enumerate().map(unwrap).collect()
    }

    fn rules(&mut self) -> Vec<FlowStats> {
        let parts = self.query(MultipartRequest::Flows(FlowFilter::ALL)).into_iter();
        parts
            .flat_map(|it| if let MultipartReply::Flows(rules) = it { rules } else { panic!() })
            .collect()
    }

    fn send(&mut self, in_port: u32, frame: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.switch
            .process(self.now, in_port, frame)
            .map(|it| (it.port, it.to_vec(frame)))
            .collect()
    }

    /// The ports that a frame leaves by.
    fn route(&mut self, in_port: u32, frame: &[u8]) -> Vec<u32> {
        self.switch.process(self.now, in_port, frame).map(|it| it.port).collect()
    }
}
