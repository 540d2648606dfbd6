//! Opening: checks or formats the head, replays the log, and makes what it found durable.

mod blocking;
mod head;
mod replay;

pub use replay::Replayed;

use crate::device::Device;
use crate::format::head::{Anchor, VERSION};
use crate::format::{BLOCK_BYTES, DEVICE_BYTES_MIN, Geometry, Identity, Salt};
use bidcast_protocol::ids::{Boot, ClusterId, NodeId};
use blocking::Blocking;
use head::Head;
use std::io;

/// Why a store can't be opened. A device that is refused has not been changed.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The device is below [`DEVICE_BYTES_MIN`].
    #[error("the device has {0} bytes, and a store needs at least {DEVICE_BYTES_MIN}")]
    TooSmall(u64),
    /// The device's sectors don't divide the store's blocks.
    #[error("the device has sectors of {0} bytes, and a store needs 512 to {BLOCK_BYTES}")]
    SectorSize(u32),
    /// The device is neither blank nor a store.
    #[error(
        "the device holds foreign data, not a Bidcast store; \
         to use it and lose that data, zero its first MiB"
    )]
    Foreign,
    /// Another release wrote it.
    #[error("the store has format version {0}, and this build of Bidcast reads only {VERSION}")]
    UnknownFormat(u8),
    /// It is another cluster's.
    #[error("the store belongs to cluster {found}, not to this cluster, {expected}")]
    OtherCluster {
        /// The cluster on the device.
        found: ClusterId,
        /// The cluster that was asked for.
        expected: ClusterId,
    },
    /// It is another node's.
    #[error("the store belongs to node {found}, not to this node, {expected}")]
    OtherNode {
        /// The node on the device.
        found: NodeId,
        /// The node that was asked for.
        expected: NodeId,
    },
    /// The cluster was founded with other placement settings.
    #[error(
        "the nodes or the replica count in the configuration differ from those that the store's \
         data was placed by; restore the settings that the cluster was founded with"
    )]
    OtherPlacement,
    /// The device is shorter than the store on it.
    #[error(
        "the store was formatted with {formatted_bytes} bytes, but its device has {size_bytes}"
    )]
    Truncated {
        /// The size of the store.
        formatted_bytes: u64,
        /// The size of the device.
        size_bytes: u64,
    },
    /// Something that was durable is not as it was written.
    #[error(
        "the store is damaged at byte {offset}: {what}; \
         it is not opened, because acknowledged writes could be missing"
    )]
    Damaged {
        /// Where on the device.
        offset: u64,
        /// What is wrong.
        what: &'static str,
    },
    /// The device reported an error.
    #[error("the device failed: {0}")]
    Device(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Device(error)
    }
}

/// A store's durable state.
pub struct Recovered {
    pub salt: Salt,
    pub geometry: Geometry,
    /// With this opening's boot number.
    pub anchor: Anchor,
    pub log: Replayed,
    /// Damaged copies in the head, which have been rewritten.
    pub errors: u64,
}

pub fn recover(
    device: &mut impl Device,
    identity: Identity,
    options: &crate::Options,
) -> Result<Recovered, OpenError> {
    let (size_bytes, sector_bytes) = (device.size_bytes(), device.sector_bytes());
    if sector_bytes < 512 || !BLOCK_BYTES.is_multiple_of(sector_bytes as usize) {
        return Err(OpenError::SectorSize(sector_bytes));
    }
    if size_bytes < DEVICE_BYTES_MIN {
        return Err(OpenError::TooSmall(size_bytes));
    }
    let mut device = Blocking::new(device);
    // A killed process may have left writes in the cache. After this, what is read is durable.
    device.flush()?;
    let head = Head::read(&mut device, size_bytes, identity, options.nonce)?;
    let (salt, geometry) = (Salt(head.superblock.nonce), head.superblock.geometry);
    let log = replay::replay(&mut device, salt, geometry, head.anchor, options.retry_slots)?;

    let boot = head.anchor.boot.max(log.boot).0.checked_add(1);
    let boot = Boot(boot.ok_or(OpenError::Damaged { offset: 0, what: "its boot count is spent" })?);
    let anchor = Anchor { boot, durable_sequence: log.tail.sequence - 1 };
    head.write(&mut device, anchor)?;
    // Without its header, a torn batch stays dead even if later writes happen to complete it.
    if log.tail.room_bytes(geometry) > 0 {
        device.write_block(log.tail.offset(geometry), |block| block.fill(0))?;
    }
    Ok(Recovered { salt, geometry, anchor, log, errors: head.damaged_copies })
}
