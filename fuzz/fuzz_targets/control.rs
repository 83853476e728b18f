//! Packets on svcd's sockets.

#![no_main]

libfuzzer_sys::fuzz_target!(|packet: &[u8]| crossmem::checks::control_packet(packet));
