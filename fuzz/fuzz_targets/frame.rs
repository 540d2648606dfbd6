//! Runs [`bidcast_fuzz::switch::FRAME`] under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    bidcast_fuzz::switch::FRAME.run(input);
});
