//! Tests of the store and its devices, through the public interface.
#![cfg(test)]

mod checkpoints;
mod crashes;
mod damage;
mod devices;
mod format;
mod operations;
mod refusals;
mod sets;
mod space;
mod support;
