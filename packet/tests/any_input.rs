//! No input makes a parser panic, and what a parser returns lies within its input.

use bidcast_packet::checksum::Sum;
use bidcast_packet::igmp::{GroupRecord, Igmp, QueryTail};
use bidcast_packet::{Header, arp::Arp, ethernet::Ethernet, icmp::Echo, ipv4::Ipv4};
use bidcast_packet::{udp::Udp, vlan::Vlan};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Bytes that are often small or a known kind, so that lengths and kinds pass their checks.
fn plausible_bytes() -> impl Strategy<Value = Vec<u8>> {
    let kinds = prop::sample::select(&[0x08, 0x11, 0x22, 0x45, 0x46, 0x4f][..]);
    prop::collection::vec(prop_oneof![Just(0), 0..64u8, kinds, any::<u8>()], 0..96)
}

fn check<H: Header>(bytes: &[u8]) {
    if let Ok((header, payload)) = H::parse(bytes) {
        assert_eq!(header.as_bytes(), &bytes[..H::BYTES]);
        assert!(H::BYTES + payload.len() <= bytes.len());
    }
}

/// `bytes` with a right checksum at `field` over the first `covered` of them, where they fit.
fn with_checksum(mut bytes: Vec<u8>, field: usize, covered: usize) -> Vec<u8> {
    if (field + 2..=bytes.len()).contains(&covered) {
        bytes[field..field + 2].fill(0);
        let checksum = Sum::of(&bytes[..covered]).finish();
        bytes[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
    }
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn parsers_stay_within_their_input(raw in plausible_bytes()) {
        let header_bytes = raw.first().map_or(0, |first| usize::from(first & 0x0f) * 4);
        let as_ipv4 = with_checksum(raw.clone(), 10, header_bytes);
        let as_message = with_checksum(raw.clone(), 2, raw.len());
        for bytes in [&raw, &as_ipv4, &as_message] {
            check::<Ethernet>(bytes);
            check::<Vlan>(bytes);
            check::<Arp>(bytes);
            check::<Ipv4>(bytes);
            check::<Echo>(bytes);
            check::<Udp>(bytes);
            check::<Igmp>(bytes);
            check::<QueryTail>(bytes);
            check::<GroupRecord>(bytes);
            if let Ok((igmp, tail)) = Igmp::parse(bytes) {
                prop_assert!(igmp.response_time(tail).as_secs() <= 3175);
            }
        }
    }

    #[test]
    fn the_sum_matches_a_word_by_word_one(bytes in prop::collection::vec(any::<u8>(), 0..64)) {
        let expected = bytes.chunks(2).fold(0u16, |sum, pair| {
            let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        prop_assert_eq!(Sum::of(&bytes).fold(), expected);
    }
}
