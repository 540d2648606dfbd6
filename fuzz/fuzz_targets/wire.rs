//! Runs [`bidcast_fuzz::wire`] under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    bidcast_fuzz::wire::TARGET.run(input);
});
