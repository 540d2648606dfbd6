//! A tree of seven switches, in which the rules alone take each request to its servers.

use crate::harness::{Cluster, await_that};
use bidcast_client::blocking::{Bucket, Client};
use bidcast_client::{FlowReport, Purpose, PutOptions, SwitchReport};
use bidcast_protocol::hash::RecordKey;
use bidcast_protocol::map::ClusterMap;
use futures_executor::block_on;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const NODES: u16 = 6;
const KEYS_PER_PARTITION: usize = 3;
const PARTITION_RECORDS: usize = 200;
/// How far Open vSwitch's counters may lag behind its packets.
const COUNTER_LAG: Duration = Duration::from_secs(2);
/// What nodes count when a request comes to the wrong one, or comes twice.
const DETOURS: [&str; 3] = ["reads_forwarded", "requests_refused", "retries_answered"];

/// A number for each node. Those with none are left out.
type Counts = BTreeMap<u16, u64>;

fn sum(items: impl IntoIterator<Item = (u16, u64)>) -> Counts {
    let mut counts = Counts::new();
    for (node, count) in items.into_iter().filter(|&(_, count)| count > 0) {
        *counts.entry(node).or_default() += count;
    }
    counts
}

fn since(before: &Counts, after: Counts) -> Counts {
    sum(after
        .into_iter()
        .map(|(node, now)| (node, now.saturating_sub(*before.get(&node).unwrap_or(&0)))))
}

/// The datagrams that all clients have sent, by the count of their kernel.
fn datagrams_sent(cluster: &Cluster) -> u64 {
    let keeper = cluster.dev("info")["client"]["netns_pid"].take();
    let text = std::fs::read_to_string(format!("/proc/{keeper}/net/snmp")).unwrap();
    let mut rows = text.lines().filter(|it| it.starts_with("Udp:")).map(str::split_whitespace);
    let mut counters = rows.next().unwrap().zip(rows.next().unwrap());
    counters.find(|&(name, _)| name == "OutDatagrams").unwrap().1.parse().unwrap()
}

/// Whether a rule puts its packets out on `port`, by itself or through its group.
fn outputs(switch: &SwitchReport, flow: &FlowReport, port: u32) -> bool {
    let buckets =
        switch.groups.iter().filter(|it| Some(it.id) == flow.group).flat_map(|it| &it.buckets);
    let mut actions = buckets.chain([&flow.actions]).flat_map(|list| list.split(','));
    actions.any(|action| action == format!("output:{port}"))
}

/// The packets that rules for `purpose` have handed to each node.
fn delivered(switches: &[SwitchReport], purpose: Purpose) -> Counts {
    let mut counts = Vec::new();
    for switch in switches {
        for (node, port) in switch.hosts.iter().filter_map(|it| Some((it.node?, it.port))) {
            let flows =
                switch.flows.iter().filter(|it| it.purpose == purpose && outputs(switch, it, port));
            counts.extend(flows.map(|flow| (node.0, flow.packets)));
        }
    }
    sum(counts)
}

/// Some keys of every partition, and for each node how many of them it has a seat for.
fn keys_and_seats(map: &ClusterMap, bucket: &Bucket) -> (Vec<String>, Counts) {
    let mut lacking = BTreeMap::from_iter(map.views().map(|(it, _)| (it, KEYS_PER_PARTITION)));
    let (mut keys, mut seats) = (Vec::new(), Vec::new());
    // The same names each time, so that the rounds themselves fill no partition.
    for name in (0..).map(|number| format!("probe/{number}")) {
        let partition = map.partition(RecordKey { bucket: bucket.0.id(), name: &name }.address());
        let Some(left) = lacking.get_mut(&partition) else { continue };
        *left -= 1;
        keys.push(name);
        let nodes = map.view(partition).seats.iter().map(|it| it.node);
        seats.extend(nodes.filter(|&node| map.is_up(node)).map(|node| (node.0, 1)));
        lacking.retain(|_, left| *left > 0);
        if lacking.is_empty() {
            break;
        }
    }
    (keys, sum(seats))
}

/// What became of one put and one get of each key.
#[derive(Debug)]
struct Round {
    keys: u64,
    datagrams_sent: u64,
    seats: Counts,
    puts_delivered: Counts,
    gets_served: Counts,
    gets_delivered: Counts,
    detours: u64,
}

impl Round {
    fn run(cluster: &Cluster, client: &Client, bucket: &Bucket) -> Self {
        let (keys, seats) = keys_and_seats(&block_on(client.0.map()).unwrap(), bucket);
        let running = Vec::from_iter((1..=NODES).filter(|&node| cluster.pid(node).is_some()));
        let served = || sum(running.iter().copied().zip(cluster.metric("records_read_total")));
        let detours =
            || DETOURS.map(|it| cluster.total(&format!("{it}_total"))).iter().sum::<u64>();
        let rules = || {
            let switches = block_on(client.0.switches()).unwrap_or_default();
            [Purpose::MulticastRing, Purpose::UnicastRing].map(|it| delivered(&switches, it))
        };
        let [puts_before, gets_before] = rules();
        let before = (served(), detours(), datagrams_sent(cluster));
        for key in &keys {
            let value = fastrand::u64(..).to_string();
            bucket.put(key, value.clone(), PutOptions::default()).unwrap();
            assert_eq!(bucket.get(key).unwrap(), value);
        }
        let mut round = Self {
            keys: keys.len() as u64,
            datagrams_sent: datagrams_sent(cluster) - before.2,
            seats,
            puts_delivered: Counts::new(),
            gets_served: since(&before.0, served()),
            gets_delivered: Counts::new(),
            detours: detours() - before.1,
        };
        let deadline = Instant::now() + COUNTER_LAG;
        while !round.is_direct() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(100));
            let [puts, gets] = rules();
            (round.puts_delivered, round.gets_delivered) =
                (since(&puts_before, puts), since(&gets_before, gets));
        }
        round
    }

    /// Each request was one datagram, and the rules handed it to just the nodes that it was for.
    fn is_direct(&self) -> bool {
        self.datagrams_sent == 2 * self.keys
            && self.puts_delivered == self.seats
            && self.gets_delivered == self.gets_served
            && self.gets_served.values().sum::<u64>() == self.keys
            && self.detours == 0
    }
}

#[test]
fn the_rules_find_every_key_before_and_after_a_split_and_a_failure() {
    let cluster = Cluster::up(&format!("--switch tree --nodes {NODES} --store-size 64MiB"));
    cluster.reconfigure(&format!("[placement]\npartition_records = {PARTITION_RECORDS}\n"));
    let client = Client::connect(&cluster.config()).unwrap();
    let bucket = client.bucket("demo").unwrap();
    // Rules follow the map a little later, and on a busy machine a client asks again too soon.
    let await_direct = |when: &str| {
        let round = await_that(|| Round::run(&cluster, &client, &bucket), Round::is_direct);
        println!("{when}: {round:?}");
    };
    await_direct("at first");

    let switches = block_on(client.0.switches()).unwrap();
    let shape =
        |it: &SwitchReport| (it.links.len(), it.hosts.iter().filter_map(|it| it.node).count());
    assert_eq!(
        Vec::from_iter(switches.iter().map(shape)),
        [(2, 0), (3, 0), (3, 0), (1, 2), (1, 2), (1, 1), (1, 1)]
    );
    assert_eq!(switches.iter().filter(|it| it.description.contains("Open vSwitch")).count(), 4);
    for switch in &switches {
        let writes = switch.flows.iter().filter(|it| it.purpose == Purpose::MulticastRing);
        assert!(writes.map(|it| it.packets).sum::<u64>() > 0, "{switch:?}");
    }

    let partitions = || cluster.json("partition ls").as_array().unwrap().len();
    let before = partitions();
    for number in 0..before * PARTITION_RECORDS * 3 / 2 {
        cluster.file(&format!("tree/{number}"), 100);
    }
    cluster.ok("put -r tree demo/tree");
    await_that(partitions, |&now| now > before);
    cluster.ok("node wait");
    await_direct(&format!("after {before} partitions became {}", partitions()));

    let leader = cluster.leader();
    cluster.dev(&format!("kill {leader}"));
    await_direct(&format!("after the death of node {leader}, the controller"));

    cluster.dev("restart-switches");
    await_direct("after the switches lost their rules");
    cluster.assert_holds("tree");
}
