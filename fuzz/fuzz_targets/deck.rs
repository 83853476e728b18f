//! ADARUN decks: any bytes give parameters, or an error that is safe to print.

#![no_main]

use crossmem_engine::deck::Deck;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Deck::parse(bytes) {
        Ok(deck) => assert!(deck.number("LU") <= deck.number("NAB").map(|nab| 4096 * nab)),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
});
