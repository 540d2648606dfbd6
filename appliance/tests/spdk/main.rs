//! Real SPDK: over NVMe/TCP to its own target, and over PCIe in a QEMU guest. `scripts/test` sets
//! up what these need.
//!
//! Each test is a process of its own, in namespaces of its own. So it needs no root, has no route
//! out, and whatever it starts ends with it.

mod cluster;
mod contract;
mod faults;
mod guest;
mod owners;
mod stores;
mod support;
mod target;
