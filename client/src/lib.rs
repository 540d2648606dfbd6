//! The client of the Bidcast object store.
//!
//! [`Client`] is asynchronous and works under any executor; [`blocking::Client`] is the same for
//! plain threads.
//!
//! ```no_run
//! # async fn example() -> Result<(), bidcast_client::Error> {
//! use bidcast_client::{Client, Config, PutOptions};
//!
//! let client = Client::connect(&Config::find(None)?).await?;
//! let bucket = client.bucket("demo").await?;
//! bucket.put("greeting", "hello".into(), PutOptions::default()).await?;
//! assert_eq!(bucket.get("greeting").await?, "hello");
//! # Ok(()) }
//! ```
#![forbid(unsafe_code)]

pub mod blocking;
mod bucket;
mod chores;
mod client;
mod config;
mod download;
mod driver;
mod error;
mod hold;
mod listing;
mod nodes;
mod status;
mod switches;
mod udp;
mod upload;

pub use bidcast_protocol::ids::{BucketId, NodeId, Version};
pub use bidcast_protocol::initiator::{Sleep, Transport};
pub use bidcast_protocol::limits::{KEY_BYTES_MAX, OBJECT_BYTES_MAX};
pub use bidcast_protocol::map::{Member, Objection, Rings, Role};
pub use bidcast_protocol::storage::Damage;
pub use bidcast_protocol::wire::switches::{
    FlowReport, GroupReport, HostReport, LinkReport, Purpose, SwitchReport,
};
pub use bidcast_protocol::wire::{Condition, Fitness, NodeStatus, Obstacle, Progress};
pub use bucket::{Bucket, ObjectInfo, check_key};
pub use bytes::Bytes;
pub use chores::{Chore, Stage};
pub use client::Client;
pub use config::{Config, MemifPort};
pub use download::{ChunkLocation, Download, Object};
pub use driver::{Connection, Driver, Environment};
pub use error::Error;
pub use listing::Listing;
pub use status::{Health, NodeReport, Status};
pub use udp::UdpTransport;
pub use upload::{Metadata, PutOptions, Upload};
