//! Garbage in a lane, as the target and svcd meet it.

#![no_main]

libfuzzer_sys::fuzz_target!(|history: &[u8]| crossmem::checks::lane_history(history));
