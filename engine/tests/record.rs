//! The log record: its bytes, its limits, and what a reader makes of garbage.

use std::time::{Duration, UNIX_EPOCH};

use crossmem_engine::record::{
    Buffer, Command, FIXED_LEN, Field, MAX_LEN, Record, RecordError, VERSION, Value,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const STALE: u8 = 0xA5;

fn encode(command: &Command) -> Vec<u8> {
    let mut bytes = vec![STALE; command.encoded_len()];
    command.write_to(&mut bytes).unwrap();
    bytes
}

fn nanos(count: u64) -> Value<'static> {
    Value::Duration(Duration::from_nanos(count))
}

/// Each stored field's offset and width in version 1. Never edit this list to
/// make a test pass: raise `VERSION`, then describe the new layout.
const VERSION_1: &str = "THREAD 22 2, SEQ 24 8, STRTTIME 32 8, ADADURA 40 8, CQDURA 48 8, \
    CMDRESP 56 8, ASSOIO 64 4, DATAIO 68 4, WORKIO 72 4, DBID 76 2, NUCID 78 2, FILE 80 4, \
    FILENAME 84 32, CMD 116 2, RSP 118 2, RSPSUB 120 2, TPTRANCT 122 1, JOBCLASS 123 1, \
    UQUID 124 4, ISN 128 8, ISNQ 136 8, JOBNAME 144 16, JOBID 160 8, JOBNUM 163 5, \
    TPUSERID 168 32, ACCTINFO 200 16, CALLPGM 216 16, SECUID 232 16, SECGID 248 8, CID 256 8, \
    LUNAME 264 8, STEPNAME 272 8, ETID 280 8, TID 288 8, TPTRANNM 296 8, TRANSID 304 8, \
    UOWID 312 8, USERTYPE 320 8, NATPROG 328 8, CQEUID 336 28, CPUID 336 8, VMID 344 8, \
    OPSYSID 352 4, UBUID 356 8";

#[test]
fn the_layout_changes_only_with_the_version() {
    assert_eq!((VERSION, FIXED_LEN), (1, 368));
    let mut expected = [0; FIXED_LEN].to_vec();
    let mut command = Command::new();
    let mut checked = Vec::new();
    for (index, entry) in VERSION_1.split(", ").enumerate() {
        let words: Vec<_> = entry.split(' ').collect();
        let field = Field::from_name(words[0]).unwrap();
        let (offset, width): (usize, usize) =
            (words[1].parse().unwrap(), words[2].parse().unwrap());
        let stored = &mut expected[offset..offset + width];
        for (byte, pattern) in stored.iter_mut().zip(b'0' + index as u8..) {
            *byte = if field == Field::TransactionCount { 1 } else { pattern };
        }
        let integer = stored.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let value = match command.as_record().get(field) {
            Value::Text(_) => Value::Text(stored),
            Value::Number(_) => Value::Number(integer),
            Value::Duration(_) => nanos(integer),
            _ => Value::Time(UNIX_EPOCH + Duration::from_nanos(integer)),
        };
        command.set(field, value).unwrap();
        assert_eq!(command.as_record().get(field), value, "{field}");
        checked.push(field.name());
    }
    command.set(Field::CommandType, Value::Text(b"update")).unwrap();
    expected[..8].copy_from_slice(b"XMLR\x01\x00\x0f\x03");
    for (index, name) in ["FB", "RB", "SB", "VB", "IB", "MB", "USERAREA"].into_iter().enumerate() {
        let bytes = vec![index as u8; index + 1];
        command.set(Field::from_name(name).unwrap(), Value::Text(&bytes)).unwrap();
        expected[8 + 2 * index] = bytes.len() as u8;
        expected.extend(bytes);
        checked.push(name);
    }
    assert_eq!(encode(&command), expected);

    let others = Field::ALL.iter().map(|field| field.name()).filter(|name| !checked.contains(name));
    let others: Vec<_> = others.collect();
    assert_eq!(others, ["CMDTYPE", "COMMANDS", "ENDTIME", "DATE", "HOUR", "TOTDURA", "IOS"]);
}

#[test]
fn a_new_or_cleared_command_is_blank() {
    let mut command = Command::new();
    command.set_file(7).set_response_time(Duration::ZERO).set_buffer(Buffer::User, b"x").unwrap();
    command.clear();
    assert_eq!(command, Command::new());
    assert_eq!(format!("{:?}", command.as_record()), "Record { COMMANDS: Number(1) }");
}

#[test]
fn typed_setters_and_computed_fields() {
    let day = UNIX_EPOCH + Duration::from_secs(20_000 * 86_400);
    let start = day + Duration::from_secs(13 * 3_600 + 5);
    let mut command = Command::new();
    command.set_code(*b"L3").set_file(1).set_isn(2).set_response(3, 4).set_thread(5);
    command.set_ios(u32::MAX, u32::MAX, 2).set_start_time(start).unwrap();
    command.set_processing_time(Duration::from_nanos(30)).set_queue_time(Duration::from_nanos(12));
    command.set_job_name("PAYROLL").unwrap().set_user_id("ann").unwrap();
    command.set(Field::JobNumber, Value::Text(b"00123")).unwrap();
    for (field, value) in [
        (Field::Code, Value::Text(b"L3")),
        (Field::File, Value::Number(1)),
        (Field::Isn, Value::Number(2)),
        (Field::Response, Value::Number(3)),
        (Field::Subcode, Value::Number(4)),
        (Field::Thread, Value::Number(5)),
        (Field::JobName, Value::Text(b"PAYROLL")),
        (Field::UserId, Value::Text(b"ann")),
        (Field::Ios, Value::Number(1 << 33)),
        (Field::TotalTime, nanos(42)),
        (Field::ResponseTime, nanos(42)),
        (Field::EndTime, Value::Time(start + Duration::from_nanos(42))),
        (Field::Date, Value::Date(day)),
        (Field::Hour, Value::Number(13)),
        (Field::JobId, Value::Text(b"JOB00123")),
    ] {
        assert_eq!(command.as_record().get(field), value, "{field}");
    }
    command.set_response_time(Duration::ZERO);
    assert_eq!(command.as_record().get(Field::ResponseTime), nanos(0));
}

#[test]
fn a_refused_value_names_the_limit_and_changes_nothing() {
    let long = [b'x'; MAX_LEN];
    for (field, value, message) in [
        (
            Field::FileName,
            Value::Text(&long[..33]),
            "FILENAME: is 33 bytes long, but the limit is 32",
        ),
        (Field::Code, Value::Text(b"L"), "CMD: a command code has two characters"),
        (Field::Dbid, Value::Number(65_536), "DBID: is more than the limit of 65535"),
        (Field::Hour, Value::Number(24), "HOUR: is more than the limit of 23"),
        (Field::File, Value::Text(b"1"), "FILE: takes a Value::Number, not a Value::Text"),
        (
            Field::QueueTime,
            Value::Duration(Duration::MAX),
            "CQDURA: is longer than the limit of 584 years",
        ),
        (
            Field::RecordBuffer,
            Value::Text(&long[FIXED_LEN - 1..]),
            "RB: the record would be 65536 bytes long, but the limit is 65535",
        ),
    ] {
        let mut command = Command::new();
        assert_eq!(command.set(field, value).unwrap_err().to_string(), message);
        assert_eq!(command, Command::new());
    }
    let mut longest = Command::new();
    longest.set_buffer(Buffer::Record, &long[FIXED_LEN..]).unwrap();
    assert_eq!(Record::parse(&encode(&longest)).unwrap().encoded_len(), MAX_LEN);
}

#[test]
fn bytes_that_hold_no_record_are_refused() {
    let mut command = Command::new();
    let mut bytes = encode(command.set_buffer(Buffer::Value, b"abc").unwrap());
    for len in 0..bytes.len() {
        assert!(matches!(Record::parse(&bytes[..len]), Err(RecordError::TooShort { .. })));
        assert!(command.write_to(&mut bytes[..len]).is_err());
    }
    bytes[8..10].fill(0xFF);
    assert_eq!(Record::parse(&bytes).unwrap_err(), RecordError::TooLong { claimed: 65_906 });
    bytes[4] = 9;
    assert_eq!(
        Record::parse(&bytes[..6]).unwrap_err().to_string(),
        "the log record has layout version 9, but this program reads version 1"
    );
    assert_eq!(Record::parse(&[0; FIXED_LEN]).unwrap_err(), RecordError::NotARecord);
}

#[test]
fn a_reused_command_logs_without_allocating() {
    let (mut command, mut bytes) = (Command::new(), [0; 512]);
    let mut log = |sequence| {
        command.clear();
        command.set(Field::Sequence, Value::Number(sequence)).unwrap();
        command.set_buffer(Buffer::Record, b"record").unwrap().set_file_name("CARS").unwrap();
        command.set_buffer(Buffer::Format, b"AA.").unwrap();
        command.write_to(&mut bytes).unwrap();
        assert_eq!(Record::parse(&bytes).unwrap().sequence(), sequence);
    };
    log(0);
    assert_eq!(allocation_counter::measure(|| (1..100).for_each(&mut log)).count_total, 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(368),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn buffers_set_in_any_order_read_back(edits in vec((0..7_usize, vec(any::<u8>(), 0..40)), 0..20)) {
        let buffers: Vec<_> = Field::ALL.iter().filter_map(|field| field.buffer()).collect();
        let (mut command, mut model) = (Command::new(), vec![Vec::new(); 7]);
        for (index, bytes) in edits {
            command.set_buffer(buffers[index], &bytes).unwrap();
            model[index] = bytes;
        }
        let bytes = encode(&command);
        let record = Record::parse(&bytes).unwrap();
        let read: Vec<_> = buffers.iter().map(|&buffer| record.buffer(buffer)).collect();
        prop_assert_eq!(read, model);
    }

    #[test]
    fn garbage_fields_stay_inside_the_record(
        mut bytes in vec(prop_oneof![any::<u8>(), Just(0xFF)], 400..500),
        lengths in any::<[u8; 7]>(),
    ) {
        bytes[..6].copy_from_slice(b"XMLR\x01\x00");
        let lengths = lengths.map(|len| u16::from(len % 20));
        bytes[8..22].copy_from_slice(lengths.map(u16::to_le_bytes).as_flattened());
        let claimed = FIXED_LEN + usize::from(lengths.iter().sum::<u16>());
        let parsed = Record::parse(&bytes);
        prop_assert_eq!(parsed.is_ok(), claimed <= bytes.len());
        if let Ok(record) = parsed {
            let mut buffers = Vec::<u8>::new();
            for &field in Field::ALL {
                if let (Value::Text(text), Some(_)) = (record.get(field), field.buffer()) {
                    buffers.extend(text);
                }
            }
            prop_assert_eq!(buffers, &bytes[FIXED_LEN..claimed]);
        }
    }
}
