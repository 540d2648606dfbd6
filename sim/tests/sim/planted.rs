//! The checks can fail: each bug that is planted in the shipping code is caught by some seed.

use bidcast_protocol::planted::{Bug, plant};
use bidcast_sim::{Violation, run};

/// Searches from `first`, which only saves time: any start will do.
fn catch(bug: Bug, first: u64, is_expected: fn(&Violation) -> bool) {
    plant(Some(bug));
    let mut seeds = first..first + 3000;
    let caught = seeds.find_map(|seed| Some((seed, run(seed, false).err().filter(is_expected)?)));
    plant(None);
    let (seed, violation) = caught.unwrap_or_else(|| panic!("no seed catches {bug:?}"));
    println!("{bug:?}: seed {seed}: {violation}");
    assert!(run(seed, false).is_ok(), "seed {seed} fails without {bug:?}");
}

macro_rules! caught {
    ($($name:ident: $bug:ident from $first:literal by $violation:pat,)*) => {$(
        #[test]
        fn $name() {
            catch(Bug::$bug, $first, |violation| matches!(violation, $violation));
        }
    )*};
}

caught! {
    acknowledging_before_the_flush: AcknowledgeBeforeFlush from 0 by Violation::NotLinearizable(_) | Violation::Versions(_),
    reading_without_a_lease: ReadWithoutLease from 470 by Violation::NotLinearizable(_),
    reading_past_a_prepare: ReadPastPrepare from 0 by Violation::NotLinearizable(_),
    dropping_a_tombstone_early: DropTombstoneEarly from 0 by Violation::NotLinearizable(_) | Violation::Diverged(_),
    no_pin_on_deduplication: NoPinOnDeduplication from 0 by Violation::ChunkLost(_),
    no_retry_memory: NoRetryMemory from 0 by Violation::NotLinearizable(_) | Violation::Versions(_),
    joining_without_catching_up: SkipCatchUp from 0 by Violation::NotLinearizable(_) | Violation::Diverged(_),
    trusting_a_blank_disk: TrustBlankDisk from 0 by Violation::NotLinearizable(_) | Violation::Diverged(_),
    collecting_what_is_held: IgnoreHolds from 0 by Violation::ChunkLost(_),
}
