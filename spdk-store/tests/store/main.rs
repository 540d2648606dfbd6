//! Tests of the store and its devices, through the public interface.
#![cfg(test)]

mod crashes;
mod damage;
mod devices;
mod format;
mod operations;
mod refusals;
mod space;
mod support;
