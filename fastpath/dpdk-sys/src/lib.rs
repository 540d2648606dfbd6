//! Bindings to the system's DPDK.
//!
//! `rte_*` functions are DPDK's own. `shim_*` functions, documented in `shim.h`, stand for its
//! inline functions and for structures whose layout differs between versions.

#![allow(unsafe_code, missing_docs, non_camel_case_types, reason = "generated from C")]
#![allow(clippy::undocumented_unsafe_blocks, reason = "generated from C")]

/// A packet buffer. Only C code knows its layout.
#[repr(C)]
pub struct rte_mbuf([u8; 0]);

/// A pool of packet buffers. Only C code knows its layout.
#[repr(C)]
pub struct rte_mempool([u8; 0]);

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
