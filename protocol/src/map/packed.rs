//! A placement's encoding. Placements are most of a roster, whose size bounds the cluster's.

use super::{Group, Mask, Placement, Span};
use crate::hash::Address;
use crate::ids::NodeId;
use crate::limits::MEMBERS_MAX;
use arrayvec::ArrayVec;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A group's span ends where the next one starts, so neither that nor their order is kept.
#[derive(Serialize, Deserialize)]
struct PackedGroup {
    /// With its bits reversed, which makes the edge of a large block a small number.
    first: u32,
    /// Each id less the one before it. Members are often neighbours.
    steps: ArrayVec<i16, MEMBERS_MAX>,
    leaving: Mask,
    channel: Option<u32>,
    subset_channels: u32,
    subset_sizes: u16,
}

impl PackedGroup {
    fn new(group: &Group) -> Self {
        let &Group { span, leaving, channel, subset_channels, subset_sizes, .. } = group;
        let steps = group.members.iter().scan(0, |before, &NodeId(id)| {
            Some(id.wrapping_sub(std::mem::replace(before, id)).cast_signed())
        });
        let (first, steps) = (span.first.0.reverse_bits(), steps.collect());
        Self { first, steps, leaving, channel, subset_channels, subset_sizes }
    }

    /// The group, as if it were the last.
    fn unpack(self) -> Group {
        let Self { first, steps, leaving, channel, subset_channels, subset_sizes } = self;
        let members = steps.into_iter().scan(0u16, |id, step| {
            *id = id.wrapping_add_signed(step);
            Some(NodeId(*id))
        });
        let span = Span { first: Address(first.reverse_bits()), last: Address(u32::MAX) };
        Group { span, members: members.collect(), leaving, channel, subset_channels, subset_sizes }
    }
}

impl Serialize for Placement {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.groups.iter().map(PackedGroup::new))
    }
}

/// Whether the spans tile the hash space is left to the map's checks.
impl<'de> Deserialize<'de> for Placement {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let packed = Vec::<PackedGroup>::deserialize(deserializer)?;
        let mut placement = Self::new(packed.into_iter().map(PackedGroup::unpack).collect());
        let Self { groups, order } = &mut placement;
        order.sort_by_key(|&index| groups[usize::from(index)].span.first);
        for pair in order.windows(2) {
            let next = groups[usize::from(pair[1])].span.first;
            groups[usize::from(pair[0])].span.last = Address(next.0.wrapping_sub(1));
        }
        Ok(placement)
    }
}
