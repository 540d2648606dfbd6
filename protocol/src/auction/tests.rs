use super::cut::{Tally, middle};
use super::hall::Kind;
use crate::hash::Address;
use crate::map::Span;
use crate::wire::Tender;
use proptest::prelude::*;

const GIB: u64 = 1 << 30;

fn span(first: u32, last: u32) -> Span {
    Span { first: Address(first), last: Address(last) }
}

/// A node of 100 GiB that holds a quarter of the partitions.
fn tender(percent_full: u64) -> Tender {
    let (live_bytes, free_bytes) = (percent_full * GIB, (100 - percent_full) * GIB);
    Tender {
        capacity_bytes: 100 * GIB,
        live_bytes,
        free_bytes,
        held: [GIB; 2],
        ..Tender::default()
    }
}

#[test]
fn a_node_bids_by_what_it_holds_and_has_room_for() {
    let bid = |it: Tender| it.to_win(Kind::Partitions, 1 << 20, 0);
    let usual = bid(tender(50));
    assert!(tender(50).to_keep(Kind::Partitions) > usual);
    assert!(bid(Tender { held: [GIB / 2; 2], ..tender(50) }) > usual);
    assert!(bid(Tender { capacity_bytes: 200 * GIB, ..tender(50) }) > usual);
    assert!(bid(tender(85)) < usual && bid(tender(95)) < bid(tender(85)));
    assert!(tender(98).to_keep(Kind::Partitions) < usual);
    assert!(Tender { is_draining: true, ..tender(50) }.to_keep(Kind::Partitions) <= 0.0);
}

#[test]
fn a_span_is_cut_at_the_largest_block_that_will_do() {
    assert_eq!(middle(span(0, u32::MAX), 256), Some(Address(1 << 31)));
    // Its true middle is at 0x2a80_0000.
    assert_eq!(middle(span(0, 0x54ff_ffff), 256), Some(Address(0x3000_0000)));
    assert_eq!(middle(span(0, (3 << 20) - 1), 1 << 20), None);
    assert_eq!(middle(span(9, 3), 256), None);
}

#[test]
fn records_in_one_block_cant_be_parted() {
    let mut tally = Tally::new(span(0, u32::MAX), 256);
    (0..100).for_each(|it| tally.add(Address(it)));
    assert_eq!(tally.cut(), None);
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn a_cut_leaves_40_to_60_percent_however_the_records_lean(
        first in 0..1u32 << 23,
        places in prop::collection::vec(0.0..1.0f64, 200..400),
        lean in 0.3..3.0f64,
    ) {
        let span = span(first << 8, (first << 8) + (1 << 30) - 1);
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss)]
        let address = |place: &f64| Address(span.first.0 + (place.powf(lean) * f64::from(1 << 30)) as u32);
        let mut tally = Tally::new(span, 256);
        places.iter().map(address).for_each(|it| tally.add(it));
        let cut = tally.cut().unwrap();
        let left = places.iter().map(address).filter(|&it| it < cut).count();
        prop_assert!((2 * places.len()..=3 * places.len()).contains(&(5 * left)));
        prop_assert!(cut.0.is_multiple_of(256));
    }
}
