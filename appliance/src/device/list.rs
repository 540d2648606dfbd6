//! All of a node's devices: one `[store]` table, or several `[[store]]`.

use super::{AnyDevice, Choice, Keys, descriptor};
use anyhow::{Context, Result, ensure};
use bidcast_fastpath::dpdk::EalConfig;
use rustix::event::epoll;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use spdk_store::{Member, Options};
use std::fmt;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;

/// The tables that name the devices.
pub struct Tables(Vec<Keys>);

/// By hand, since an untagged enum would lose the line and the cause of a mistake.
impl<'de> Deserialize<'de> for Tables {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrMany;

        impl<'de> Visitor<'de> for OneOrMany {
            type Value = Vec<Keys>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("one [store] table, or several [[store]]")
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Vec<Keys>, A::Error> {
                Ok(vec![Keys::deserialize(MapAccessDeserializer::new(table))?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, tables: A) -> Result<Vec<Keys>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(tables))
            }
        }

        deserializer.deserialize_any(OneOrMany).map(Self)
    }
}

/// Devices of one kind that have not been touched yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Devices(pub Vec<Choice>);

impl Devices {
    /// Checks the tables. A relative path starts from `folder`.
    pub fn new(Tables(tables): Tables, folder: &Path) -> Result<Self> {
        let mut choices = Vec::<Choice>::new();
        for keys in tables {
            let choice = Choice::new(keys, folder)?;
            let name = choice.to_string();
            ensure!(choices.iter().all(|it| it.to_string() != name), "{name} is listed twice");
            ensure!(
                choices.iter().all(|it| it.is_path() == choice.is_path()),
                "a node's devices must all have `path`, or all `transport`"
            );
            choices.push(choice);
        }
        ensure!(!choices.is_empty(), "it names no device");
        Ok(Self(choices))
    }

    /// Whether they are reached through SPDK, for which DPDK must be started.
    pub fn need_dpdk(&self) -> bool {
        !self.0.iter().all(Choice::is_path)
    }

    /// Asks DPDK for their PCI addresses, and for each core's buffers if they need DMA memory.
    pub fn add_needs(&self, eal: &mut EalConfig, options: &Options, cores: u8) {
        /// The DMA memory beside the chunk buffers: the store's other buffers, and SPDK's queues.
        const OTHER_DMA_MIB: u32 = 64;

        if self.need_dpdk() {
            eal.nvme_addresses.extend(self.0.iter().filter_map(Choice::pci_address));
            let buffers = (options.chunk_write_buffers + options.chunk_read_buffers) as u64;
            let chunks_mib = (buffers * u64::from(options.chunk_bytes_max)).div_ceil(1 << 20);
            let needed_mib = u32::try_from(chunks_mib).unwrap_or(u32::MAX);
            let needed_mib = needed_mib.saturating_add(OTHER_DMA_MIB).saturating_mul(cores.into());
            eal.memory_mib = eal.memory_mib.saturating_add(needed_mib);
        }
    }

    /// Opens each with a queue for each core, as its only owner. With `may_create`, a file that is
    /// absent and has a size is made.
    pub fn open(&self, may_create: bool, cores: u8) -> Result<Vec<Member<AnyDevice>>> {
        let open = |it: &Choice| {
            Ok(Member { name: it.to_string(), queues: it.open(may_create, cores.into())? })
        };
        self.0.iter().map(open).collect()
    }
}

/// One descriptor that is readable while any of `devices` has a completion, or `also` is.
pub fn watch(devices: &[AnyDevice], also: Option<BorrowedFd>) -> Result<Option<OwnedFd>> {
    let descriptors: Vec<_> = devices.iter().filter_map(descriptor).chain(also).collect();
    let joined = match descriptors[..] {
        [] => return Ok(None),
        [only] => only.try_clone_to_owned(),
        _ => epoll::create(epoll::CreateFlags::CLOEXEC).map_err(Into::into).and_then(|all| {
            for descriptor in descriptors {
                epoll::add(&all, descriptor, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
            }
            Ok(all)
        }),
    };
    joined.map(Some).context("can't watch the devices")
}
