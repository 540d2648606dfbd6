//! NICE's comparisons with primary-copy replication.

use crate::table::{Table, rounded};
use bidcast_protocol::time::Duration;
use bidcast_sim::papers::Scheme;
use bidcast_sim::papers::nice::Trial;
use serde_json::Value;

const MIB: usize = 1 << 20;

const STORES: [(&str, Option<Scheme>); 4] = [
    ("bidcast", None),
    ("primary-copy", Some(Scheme::PrimaryCopy)),
    ("gateway", Some(Scheme::Gateway)),
    ("blind-gateway", Some(Scheme::BlindGateway)),
];

pub fn load(seed: u64) -> Table {
    let mut rows = Vec::new();
    for (kib, replicas) in [(1, 3), (64, 3), (1024, 3), (1024, 9)] {
        let puts = if kib < 1024 { 200 } else { 20 };
        let run = |scheme| Trial { replicas, ..Trial::new(seed, scheme, kib << 10, puts) }.run();
        let outcomes = STORES.map(|(name, scheme)| (name, run(scheme)));
        rows.extend(outcomes.map(|(name, it)| {
            let figures = [it.link_load, it.link_load / outcomes[0].1.link_load, it.imbalance];
            let labels = [kib.into(), replicas.into(), name.into()];
            labels.into_iter().chain(figures.map(|it| rounded(it, 2))).collect()
        }));
    }
    Table {
        name: "load",
        title: "bytes on all links for each byte put. The paper has 1.7 to 3.5 times NICE's".into(),
        columns: "object_kib replicas store link_load over_bidcast busiest_over_others",
        rows,
    }
}

pub fn replicas(seed: u64) -> Table {
    let row = |&(name, scheme): &(&str, _)| {
        let run = |replicas| Trial { replicas, ..Trial::new(seed, scheme, MIB, 20) }.run().latency;
        let [one, three, nine] = [1, 3, 9].map(run);
        let growth = rounded(nine.div_duration_f64(one), 2);
        vec![name.into(), millis(one), millis(three), millis(nine), growth]
    };
    Table {
        name: "replicas",
        title: "a put of 1 MiB by its replicas. The paper has 1.17 for NICE, 7 for primary copy"
            .into(),
        columns: "store one_ms three_ms nine_ms nine_over_one",
        rows: STORES[..2].iter().map(row).collect(),
    }
}

pub fn any_k(seed: u64) -> Table {
    let row = |acks: u8| {
        let run = |scheme| {
            let trial = Trial::new(seed, scheme, MIB, 20);
            Trial { nodes: 7, slow_nodes: 3, replicas: 7, acks: Some(acks), ..trial }.run().latency
        };
        let [ours, theirs] = [None, Some(Scheme::PrimaryCopy)].map(run);
        vec![acks.into(), millis(ours), millis(theirs), rounded(theirs.div_duration_f64(ours), 2)]
    };
    Table {
        name: "any_k",
        title: "a put of 1 MiB with three slow replicas of seven. The paper gains up to 5.6 times"
            .into(),
        columns: "k bidcast_ms primary_copy_ms gain",
        rows: [2, 3, 4, 5, 7].map(row).into(),
    }
}

fn millis(time: Duration) -> Value {
    rounded(time.as_secs_f64() * 1e3, 2)
}
