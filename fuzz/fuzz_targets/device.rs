//! Runs [`bidcast_fuzz::device`] under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    bidcast_fuzz::device::TARGET.run(input);
});
