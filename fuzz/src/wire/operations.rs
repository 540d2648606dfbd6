//! What the initiator of a cluster is asked to do, and the reading of its answers.

use crate::Reach;
use crate::cluster::Cluster;
use crate::samples::{self, BUCKET, DOMAIN};
use bidcast_protocol::codec;
use bidcast_protocol::ids::{Epoch, Lane, NodeId, Version};
use bidcast_protocol::initiator::{Answer, HoldChange, HoldId, Operation, PageRequest, Ticket};
use bidcast_protocol::record::Record;
use bidcast_protocol::wire::{Condition, Listed};
use serde::{Deserialize, Serialize};

const HOLD: HoldId = HoldId(1);

/// The numbers name nodes and [`samples`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    Map,
    Status(u8),
    Damage(u8),
    Collect,
    Scrub,
    Put { key: u8, record: u8 },
    PutIf { key: u8, version: u8 },
    Delete(u8),
    Get(u8),
    List { node: u8, limit: u8 },
    PutChunk(u8),
    PutHeldChunk(u8),
    GetChunk(u8),
    LocateChunk(u8),
    Hold(u8),
    EndHold,
    Recover(u8),
}

impl Task {
    pub fn submit(self, Cluster { initiator, now, .. }: &mut Cluster) {
        let name = |key| samples::key(key).name.to_owned();
        let write = |key, condition, value| Operation::Write {
            bucket: BUCKET,
            name: name(key),
            condition,
            value,
            hold: None,
        };
        let put_chunk = |number, hold| {
            let (info, bytes) = samples::chunk(number);
            Operation::PutChunk(info, bytes.into(), hold)
        };
        let operation = match self {
            Self::Map => Operation::Map,
            Self::Status(node) => Operation::Status(NodeId(node.into())),
            Self::Damage(node) => Operation::Damage(NodeId(node.into())),
            Self::Collect => Operation::Collect(None),
            Self::Scrub => Operation::Scrub(None),
            Self::Recover(node) => Operation::Recover(NodeId(node.into())),
            Self::Put { key, record } => {
                write(key, Condition::Always, Some(samples::record(record)))
            }
            Self::PutIf { key, version } => {
                write(key, Condition::Version(Version(version.into())), Some(samples::record(0)))
            }
            Self::Delete(key) => write(key, Condition::Always, None),
            Self::Get(key) => Operation::Read(BUCKET, name(key)),
            Self::List { node, limit } => Operation::List(PageRequest {
                epoch: initiator.map().map_or(Epoch(0), |map| map.epoch()),
                node: NodeId(node.into()),
                lane: Lane(0),
                bucket: BUCKET,
                prefix: String::new(),
                after: None,
                limit: limit.max(1).into(),
            }),
            Self::PutChunk(number) => put_chunk(number, None),
            Self::PutHeldChunk(number) => put_chunk(number, Some(HOLD)),
            Self::GetChunk(number) => {
                Operation::GetChunk(Some(DOMAIN), samples::chunk(number).0.id)
            }
            Self::LocateChunk(number) => Operation::LocateChunk(samples::chunk(number).0.id),
            Self::Hold(number) => {
                let root = vec![samples::extent(number).into()];
                return initiator.hold(*now, HOLD, HoldChange::Begin(root));
            }
            Self::EndHold => return initiator.hold(*now, HOLD, HoldChange::End),
        };
        initiator.submit(*now, Ticket(0), operation);
    }
}

pub fn take_answers(cluster: &mut Cluster, reach: &mut Reach) {
    while let Some((_, result)) = cluster.initiator.poll_finished() {
        reach.insert(match result {
            Ok(Answer::Map(map)) => {
                crate::manifest::use_map(&map);
                "answer_map"
            }
            Ok(Answer::Value(Some((_, bytes)))) if Record::decode(&bytes).is_ok() => {
                "answer_record"
            }
            Ok(Answer::Page(items, _))
                if codec::unpack::<Listed>("", &items).flatten().count() > 0 =>
            {
                "answer_page"
            }
            Ok(Answer::Written(_)) => "answer_written",
            Ok(Answer::Chunk(_)) => "answer_chunk",
            Ok(_) => "answer_other",
            Err(_) => "answer_failure",
        });
    }
}
