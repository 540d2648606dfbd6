//! Runs [`bidcast_fuzz::manifest`] under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    bidcast_fuzz::manifest::TARGET.run(input);
});
