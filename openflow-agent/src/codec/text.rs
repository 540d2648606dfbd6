//! Rules in words, much as `ovs-ofctl` writes them.

use std::fmt::{self, Display, Formatter};
use std::net::{Ipv4Addr, Ipv6Addr};

use bidcast_packet::MacAddress;

use super::{Action, Bucket, Field, Group, GroupKind, Instruction, Match, Oxm, port};

/// Shows actions or instructions with commas between them, and none as `drop`.
#[derive(Clone, Copy, Debug)]
pub struct List<'a, T>(pub &'a [T]);

impl<T: Display> Display for List<'_, T> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Some((first, rest)) = self.0.split_first() else { return formatter.write_str("drop") };
        write!(formatter, "{first}")?;
        rest.iter().try_for_each(|item| write!(formatter, ",{item}"))
    }
}

fn port_name(number: u32) -> Option<&'static str> {
    let names = ["IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL", "ANY"];
    names.get(number.checked_sub(port::IN_PORT)? as usize).copied()
}

/// A value in the notation of its field.
struct Value(Field, u128);

impl Display for Value {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        use Field::*;
        let Self(field, value) = *self;
        let [.., a, b, c, d, e, f] = value.to_be_bytes();
        match field {
            EthDst | EthSrc | ArpSha | ArpTha | Ipv6NdSll | Ipv6NdTll => {
                MacAddress([a, b, c, d, e, f]).fmt(formatter)
            }
            Ipv4Src | Ipv4Dst | ArpSpa | ArpTpa => Ipv4Addr::new(c, d, e, f).fmt(formatter),
            Ipv6Src | Ipv6Dst | Ipv6NdTarget => Ipv6Addr::from_bits(value).fmt(formatter),
            EthType | VlanVid => write!(formatter, "{value:#06x}"),
            Metadata | TunnelId | Ipv6Flabel | Ipv6Exthdr => write!(formatter, "{value:#x}"),
            InPort | InPhyPort => match port_name(u32::from_be_bytes([c, d, e, f])) {
                Some(name) => formatter.write_str(name),
                None => value.fmt(formatter),
            },
            _ => value.fmt(formatter),
        }
    }
}

impl Display for Oxm {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        use Field::*;
        write!(formatter, "{}={}", self.field.name(), Value(self.field, self.value))?;
        let is_address =
            matches!(self.field, Ipv4Src | Ipv4Dst | ArpSpa | ArpTpa | Ipv6Src | Ipv6Dst);
        let free = self.field.full_mask() & !self.mask;
        if self.is_exact() {
            Ok(())
        } else if is_address && free & free.wrapping_add(1) == 0 {
            write!(formatter, "/{}", self.mask.count_ones())
        } else {
            write!(formatter, "/{}", Value(self.field, self.mask))
        }
    }
}

impl Display for Match {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self.fields() {
            [] => formatter.pad("any"),
            fields => formatter.pad(&List(fields).to_string()),
        }
    }
}

impl Display for Action {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Output { port: port::CONTROLLER, max_bytes } => {
                write!(formatter, "CONTROLLER:{max_bytes}")
            }
            Self::Output { port, .. } => match port_name(port) {
                Some(name) => formatter.write_str(name),
                None => write!(formatter, "output:{port}"),
            },
            Self::CopyTtlOut => formatter.write_str("copy_ttl_out"),
            Self::CopyTtlIn => formatter.write_str("copy_ttl_in"),
            Self::SetMplsTtl(ttl) => write!(formatter, "set_mpls_ttl({ttl})"),
            Self::DecrementMplsTtl => formatter.write_str("dec_mpls_ttl"),
            Self::PushVlan(ether_type) => write!(formatter, "push_vlan:{ether_type:#06x}"),
            Self::PopVlan => formatter.write_str("pop_vlan"),
            Self::PushMpls(ether_type) => write!(formatter, "push_mpls:{ether_type:#06x}"),
            Self::PopMpls(ether_type) => write!(formatter, "pop_mpls:{ether_type:#06x}"),
            Self::SetQueue(id) => write!(formatter, "set_queue:{id}"),
            Self::Group(id) => write!(formatter, "group:{id}"),
            Self::SetIpTtl(ttl) => write!(formatter, "mod_nw_ttl:{ttl}"),
            Self::DecrementIpTtl => formatter.write_str("dec_ttl"),
            Self::SetField(field, value) => {
                write!(formatter, "set_field:{}->{}", Value(field, value), field.name())
            }
            Self::PushPbb(ether_type) => write!(formatter, "push_pbb:{ether_type:#06x}"),
            Self::PopPbb => formatter.write_str("pop_pbb"),
            Self::Experimenter(id, _) => write!(formatter, "experimenter:{id:#x}"),
        }
    }
}

impl Display for Instruction {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::GotoTable(table) => write!(formatter, "goto_table:{table}"),
            Self::WriteMetadata { value, mask } => {
                write!(formatter, "write_metadata:{value:#x}/{mask:#x}")
            }
            Self::WriteActions(actions) => write!(formatter, "write_actions({})", List(actions)),
            Self::ApplyActions(actions) => List(actions).fmt(formatter),
            Self::ClearActions => formatter.write_str("clear_actions"),
            Self::Meter(id) => write!(formatter, "meter:{id}"),
        }
    }
}

impl Display for GroupKind {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::All => "all",
            Self::Select => "select",
            Self::Indirect => "indirect",
            Self::FastFailover => "ff",
        })
    }
}

impl Display for Bucket {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("bucket=")?;
        if self.weight != 0 {
            write!(formatter, "weight:{},", self.weight)?;
        }
        if self.watch_port != port::ANY {
            write!(formatter, "watch_port:{},", Value(Field::InPort, self.watch_port.into()))?;
        }
        if self.watch_group != Group::ANY {
            write!(formatter, "watch_group:{},", self.watch_group)?;
        }
        write!(formatter, "actions={}", List(&self.actions))
    }
}

impl Display for Group {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        write!(formatter, "group_id={},type={}", self.id, self.kind)?;
        self.buckets.iter().try_for_each(|bucket| write!(formatter, ",{bucket}"))
    }
}
