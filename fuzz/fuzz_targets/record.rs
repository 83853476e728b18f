//! Log records: whatever parses can be read in full, and stays within its bytes.

#![no_main]

use crossmem_engine::record::{Field, MAX_LEN, Record};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(record) = Record::parse(bytes) else { return };
    let len = record.encoded_len();
    assert!(len <= bytes.len().min(MAX_LEN));
    assert!(Record::parse(&bytes[..len - 1]).is_err());
    let alone = Record::parse(&bytes[..len]).unwrap();
    for &field in Field::ALL {
        assert_eq!(record.get(field), alone.get(field));
        assert!(!record.get(field).to_string().contains(char::is_control));
    }
});
