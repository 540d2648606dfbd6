//! OpenFlow 1.3: the codec, the embedded switch and the controller.

#![forbid(unsafe_code)]

pub mod bridge;
#[cfg(feature = "channel")]
pub mod channel;
pub mod codec;
pub mod controller;
pub mod switch;
