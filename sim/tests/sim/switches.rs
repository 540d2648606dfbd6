//! The `openflow` fabric: the shipping controller on the shipping switch.

use crate::{Bench, MIB};
use bidcast_client::{NodeId, Purpose, SwitchReport};
use bidcast_protocol::node::Event;
use bidcast_protocol::time::Duration;
use bidcast_sim::{Setup, Wiring, content};
use futures_util::future::try_join_all;
use openflow_agent::codec::{self, Action, FlowMod, Instruction, Match, Message};
use openflow_agent::controller::Limits;

const SECOND: Duration = Duration::from_secs(1);

fn on(nodes: u16, wiring: Wiring) -> Bench {
    let mut bench = Bench::new(Setup::new(1, nodes).on_switches(wiring));
    bench.world.run_for(SECOND);
    bench
}

fn ring(spanning_tree: bool) -> Wiring {
    Wiring { switches: 4, spanning_tree, ..Wiring::default() }
}

impl Bench {
    fn switches(&mut self) -> Vec<SwitchReport> {
        self.world.run_for(SECOND / 2);
        let client = self.client.clone();
        self.world.block_on(async move { client.switches().await }).unwrap()
    }

    fn packets(&mut self, purpose: Purpose) -> u64 {
        let flows = self.switches().into_iter().flat_map(|it| it.flows);
        flows.filter(|it| it.purpose == purpose).map(|it| it.packets).sum()
    }

    /// Puts and gets 30 keys, and returns how long that took.
    fn round_trips(&mut self, round: u64) -> Duration {
        let began = self.world.now();
        for key in 0..30 {
            let (name, bytes) = (key.to_string(), content(key + round, 100));
            self.put(&name, &bytes).unwrap();
            assert_eq!(self.get(&name).unwrap(), bytes);
        }
        self.world.now() - began
    }

    /// Checks that each request reaches just whom it should, at the first try.
    #[track_caller]
    fn expect_one_hop(&mut self) {
        let events =
            [Event::RecordRead, Event::ReadForwarded, Event::RecordFetched, Event::Replayed];
        let before = events.map(|it| self.world.count(it));
        assert!(self.round_trips(9) < Duration::from_millis(25), "some were sent again");
        let counts: Vec<_> =
            events.iter().zip(before).map(|(&it, before)| self.world.count(it) - before).collect();
        assert_eq!(counts, [30, 0, 0, 0]);
    }

    /// Sends a switch a message, as another controller would.
    fn meddle(&mut self, message: &Message) {
        let now = self.world.now();
        let switch = self.world.switch(0).unwrap();
        let connection = switch.accept();
        for message in [&Message::Hello(codec::Hello::OURS), message] {
            let mut bytes = Vec::new();
            codec::encode(1, message, &mut bytes);
            switch.handle_message(now, connection, &bytes);
        }
        self.world.run_for(SECOND / 5);
    }
}

#[test]
fn the_rings_route_and_replicate_on_every_kind_of_network() {
    let output_only = Limits { rewrites: false, ..Limits::default() };
    let line = Wiring { switches: 2, ..Wiring::default() };
    for wiring in [
        Wiring::default(),
        line,
        ring(true),
        ring(false),
        Wiring { limits: output_only, ..ring(true) },
    ] {
        let mut bench = on(5, wiring);
        let (looped, written) =
            (bench.world.looped_frames(), bench.packets(Purpose::MulticastRing));
        bench.expect_one_hop();
        assert!(
            bench.packets(Purpose::MulticastRing) >= written + 30
                && bench.packets(Purpose::Replica) >= 30
        );

        let (bytes, sent) = (content(1, 4 * MIB), bench.world.client_traffic(0).sent_bytes);
        bench.put("large", &bytes).unwrap();
        assert!(bench.world.client_traffic(0).sent_bytes - sent < 4 * MIB as u64 * 110 / 100);
        assert!(
            bench.packets(Purpose::RendezvousGroup) > 2000
                && bench.packets(Purpose::NegotiatingGroup) > 0
        );
        assert!(bench.get("large").unwrap() == bytes);

        let switches = bench.switches();
        assert!(switches.iter().all(|it| it.problem.is_none()), "{wiring:?}");
        assert_eq!(
            switches.iter().flat_map(|it| &it.hosts).filter(|it| it.node.is_some()).count(),
            5
        );
        let rewrites =
            |it: &SwitchReport| format!("{:?}{:?}", it.flows, it.groups).contains("set_field");
        assert_eq!(switches.iter().any(rewrites), wiring.limits.rewrites);
        assert_eq!(bench.world.looped_frames(), looped);
    }
}

#[test]
fn gets_of_one_hot_key_spread_evenly_over_its_replicas() {
    let mut bench = on(3, Wiring::default());
    bench.put("hot", &content(1, 10)).unwrap();
    let clients: Vec<_> = (0..24).map(|_| bench.world.connect().unwrap()).collect();
    let mut gets_on_each_node = || {
        let reads = |bench: &Bench| -> Vec<_> {
            bench
                .world
                .node_ids()
                .map(|it| bench.world.node(it).unwrap().counters().get(Event::RecordRead))
                .collect()
        };
        let buckets = bench
            .world
            .block_on(try_join_all(
                clients.clone().into_iter().map(async |it| it.bucket("b").await),
            ))
            .unwrap();
        let before = reads(&bench);
        let gets = buckets.into_iter().cycle().take(24 * 50).map(async |it| it.get("hot").await);
        bench.world.block_on(try_join_all(gets)).unwrap();
        bench.world.run_for(SECOND);
        reads(&bench)
            .into_iter()
            .zip(before)
            .map(|(after, before)| after - before)
            .collect::<Vec<_>>()
    };
    // The first round overloads one node, and its resent gets weigh on the division for a while.
    (0..10).for_each(|_| _ = gets_on_each_node());
    assert_eq!(gets_on_each_node(), [400; 3]);
}

#[test]
fn the_controller_follows_the_leader_hides_it_and_admits_it_for_puts_first() {
    let mut setup = Setup::new(1, 3).on_switches(Wiring::default());
    setup.tuning.repair_rate.0 = 1 << 20;
    let mut bench = Bench::new(setup);
    let uses = |bench: &mut Bench| {
        let switch = bench.switches().remove(0);
        let gets = switch.flows.iter().any(|it| it.actions.contains("10.0.0.1"));
        (switch.groups.iter().flat_map(|it| &it.buckets).any(|it| it.contains("10.0.0.1")), gets)
    };
    assert_eq!(uses(&mut bench), (true, true));
    bench.world.kill(NodeId(1));
    assert!(bench.round_trips(1) < SECOND);
    assert_eq!(uses(&mut bench), (false, false));
    bench.expect_one_hop();
    (0..100).for_each(|key| bench.put(&format!("missed/{key}"), &content(key, 60_000)).unwrap());
    bench.world.start(NodeId(1));
    assert_eq!(uses(&mut bench), (true, false));
    bench.await_health();
    assert_eq!(uses(&mut bench), (true, true));
}

#[test]
fn with_the_controller_gone_the_rules_go_on_working_and_stale_ones_do_no_harm() {
    let mut bench = on(4, Wiring::default());
    bench.world.set_control_cut(true);
    bench.world.run_for(40 * SECOND);
    bench.round_trips(1);
    bench.expect_one_hop();
    bench.world.kill(NodeId(2));
    bench.round_trips(2);
    bench.world.set_control_cut(false);
    bench.world.run_for(SECOND);
    bench.expect_one_hop();
}

#[test]
fn a_ring_of_switches_serves_through_the_loss_of_any_cable() {
    for spanning_tree in [true, false] {
        let mut bench = on(4, ring(spanning_tree));
        for cable in 0..4 {
            bench.world.unplug(Some(cable));
            bench.round_trips(cable.into());
            bench.await_health();
            bench.world.run_for(SECOND);
            bench.expect_one_hop();
        }
    }
}

#[test]
fn a_cold_start_of_all_nodes_and_switches_needs_no_rules() {
    let mut bench = on(4, ring(true));
    bench.put("k", &content(1, 10)).unwrap();
    bench.world.node_ids().for_each(|node| bench.world.cut_power(node));
    (0..4).for_each(|switch| bench.world.restart_switch(switch));
    bench.world.node_ids().for_each(|node| bench.world.start(node));
    assert_eq!(bench.get("k").unwrap(), content(1, 10));
    bench.await_health();
    bench.world.run_for(SECOND);
    bench.expect_one_hop();
}

#[test]
fn it_mends_its_own_rules_and_leaves_others_alone() {
    let mut bench = on(3, Wiring::default());
    let rules = |bench: &mut Bench| bench.world.switch(0).unwrap().counters().rules;
    let own = rules(&mut bench);
    bench.meddle(&Message::FlowMod(FlowMod::delete(codec::ALL_TABLES, Match::any())));
    let foreign =
        FlowMod::add(0, 7, Match::any(), vec![Instruction::ApplyActions(vec![Action::output(1)])]);
    bench.meddle(&Message::FlowMod(foreign));
    bench.world.run_for(3 * SECOND);
    bench.await_health();
    bench.world.set_control_cut(true);
    bench.world.run_for(SECOND);
    bench.world.set_control_cut(false);
    bench.world.run_for(2 * SECOND);
    assert_eq!(rules(&mut bench), own + 1);
    bench.expect_one_hop();
}

#[test]
fn it_keeps_within_its_budgets_and_says_what_is_left_out() {
    let limits = Limits { rule_budget: 40, group_budget: 2, ..Limits::default() };
    let mut bench = on(5, Wiring { limits, ..Wiring::default() });
    bench.round_trips(1);
    bench.put("large", &content(1, MIB)).unwrap();
    let switch = bench.switches().remove(0);
    let routes = switch.flows.iter().filter(|it| it.purpose > Purpose::Loop).count();
    assert!(routes == 40 && switch.groups.len() == 2, "{routes}");
    assert!(switch.problem.unwrap().ends_with("over the budget, and go to all its branches"));
}
