//! Reading records takes no memory from the heap, from the cache or from the device.
#![cfg(test)]

#[expect(dead_code, reason = "the other test target uses the rest")]
#[path = "store/support.rs"]
mod support;

use bidcast_protocol::storage::{Completion, Storage, Token};
use spdk_store::{Options, Store};
use support::*;

#[test]
fn reads_through_a_small_cache_allocate_nothing() {
    let options = Options { cache_bytes: 64 << 10, ..options() };
    let mut store = Store::open(small_disk().device(), IDENTITY, options).unwrap();
    let names: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    for name in &names {
        write(&mut store, &stored(name, 1, &[7; 1000])).unwrap();
    }
    get(&mut store, "0").unwrap();
    let (mut random, mut hits) = (fastrand::Rng::with_seed(1), 0);
    let counted = allocation_counter::measure(|| {
        for _ in 0..2000 {
            let key = key(&names[random.usize(..names.len())]);
            if store.read_record(key.address(), key, Token(0)).unwrap().is_some() {
                hits += 1;
                continue;
            }
            store.sync().unwrap();
            let Some(Completion::RecordRead(_, read)) = store.poll_completion() else { panic!() };
            store.release(read.unwrap());
        }
    });
    assert_eq!(counted.count_total, 0);
    assert!((300..700).contains(&hits), "{hits}");
}
