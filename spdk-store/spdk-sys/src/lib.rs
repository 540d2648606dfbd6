//! Bindings to the NVMe driver of an installed SPDK. Empty without the feature `installed`.
//!
//! `spdk_*` functions are SPDK's own. `shim_*` functions, documented in `shim.h`, stand for its
//! structures, which are full of bit fields and change between versions.

#![cfg(feature = "installed")]
#![allow(unsafe_code, missing_docs, non_camel_case_types, reason = "generated from C")]
#![allow(clippy::undocumented_unsafe_blocks, reason = "generated from C")]

/// A controller. Only C code knows its layout, or that of the types below.
#[repr(C)]
pub struct spdk_nvme_ctrlr([u8; 0]);

/// A namespace of a controller.
#[repr(C)]
pub struct spdk_nvme_ns([u8; 0]);

/// A submission queue with its completion queue.
#[repr(C)]
pub struct spdk_nvme_qpair([u8; 0]);

/// An entry of a completion queue.
#[repr(C)]
pub struct spdk_nvme_cpl([u8; 0]);

/// A controller that is being shut down.
#[repr(C)]
pub struct spdk_nvme_detach_ctx([u8; 0]);

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
