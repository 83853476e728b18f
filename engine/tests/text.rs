//! Field names and values, to and from text.

use std::time::Duration;

use crossmem_engine::record::{Command, Field, Value};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[track_caller]
fn assert_reads_as(field: Field, expected: &str, spellings: &[&str]) {
    for text in spellings {
        let shown = field.parse_value(text).map(|value| value.to_string());
        assert_eq!(shown.as_deref(), Ok(expected), "{text}");
    }
}

#[track_caller]
fn assert_refuses(field: Field, cause: &str, spellings: &[&str]) {
    for text in spellings {
        let message = field.parse_value(text).unwrap_err().to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
}

#[test]
fn names_are_found_in_any_case_and_near_ones_are_suggested() {
    for &field in Field::ALL {
        assert_eq!(field.name().to_lowercase().parse(), Ok(field));
    }
    for (typed, meant) in
        [("file_name", "FILENAME"), ("ADADUR", "ADADURA"), ("StartTime", "STRTTIME")]
    {
        let message = typed.parse::<Field>().unwrap_err().to_string();
        assert_eq!(message, format!("\"{typed}\" is not a field name; did you mean {meant}?"));
    }
    assert!("xyzzy".parse::<Field>().unwrap_err().to_string().contains("the fields are SEQ, DBID"));
}

#[test]
fn whole_numbers() {
    assert_reads_as(Field::Isn, "1200", &["1200", " +01200 ", "1200.0", "1200,00", "1.2E+03"]);
    assert_refuses(Field::Isn, "ambiguous", &["1,200", "1.000"]);
    assert_refuses(Field::Isn, "thousands separators", &["1,200,000", "1 200", "1'200"]);
    assert_refuses(Field::Isn, "not a whole number", &["1.5", "1e-9"]);
    assert_refuses(Field::Isn, "negative", &["-1"]);
    assert_refuses(Field::Isn, "too large", &["18446744073709551616"]);
    assert_refuses(Field::Isn, "rounded by a spreadsheet", &["1.23457E+11"]);
    assert_refuses(Field::Isn, "not a number", &["", ".", "NaN", "0x10", "1e"]);
}

#[test]
fn durations() {
    let field = Field::ProcessingTime;
    assert_reads_as(field, "0.000010", &["0.00001", "1E-05", ".00001", "0,00001", "0.0000095"]);
    assert_reads_as(field, "1.234000", &["1.234", "1,2340"]);
    assert_eq!(
        field.parse_value("0.29999999999999993"),
        Ok(Value::Duration(Duration::from_millis(300)))
    );
    assert_refuses(field, "ambiguous", &["1,234"]);
    assert_refuses(field, "584 years", &["1e11", "1e9999"]);
    assert_refuses(field, "not a number", &["inf", "5ms"]);
}

#[test]
fn times_and_dates() {
    let field = Field::StartTime;
    assert_reads_as(
        field,
        "2019-02-21T13:15:40Z",
        &[
            "2019-02-21T13:15:40Z",
            "2019-02-21 13:15:40.000",
            "2019-02-21t14:15:40+01:00",
            "2019-02-22 00:45:40 +1130",
            "2019-02-21 08:15:40-05",
            "2019/02/21 13:15:40 UTC",
            "21.02.2019 13:15:40",
            "21/02/2019 13:15:40",
            "2/21/2019 1:15:40 PM",
            "21-Feb-2019 13:15:40",
            "February 21, 2019, 13:15:40",
            "1550754940",
            "1550754940000",
            "1550754940000000000",
        ],
    );
    assert_reads_as(field, "2019-02-01T00:05:00.25Z", &["1.2.2019 12:05:00,25 am"]);
    assert_reads_as(Field::Date, "2019-02-02", &["20190202", "02/02/2019", "2019-02-02 00:00"]);
    assert_refuses(field, "ambiguous", &["01/02/2019 13:15", "43507.55"]);
    assert_refuses(field, "four digits", &["21/02/19"]);
    assert_refuses(field, "calendar", &["2019-02-29"]);
    assert_refuses(field, "time of day", &["2019-02-21 24:00", "13:15:40"]);
    assert_refuses(field, "time zone", &["2019-02-21 13:15 CET"]);
    assert_refuses(field, "between 1970", &["1969-12-31", "2600-01-01"]);
}

#[test]
fn text_is_trimmed_except_in_buffers_and_shown_safely() {
    let mut command = Command::new();
    command.set_from_text(Field::JobName, " a b ").unwrap();
    command.set_from_text(Field::RecordBuffer, " a b ").unwrap();
    assert_eq!(command.as_record().get(Field::JobName), Value::Text(b"a b"));
    assert_eq!(command.as_record().get(Field::RecordBuffer), Value::Text(b" a b "));
    assert_reads_as(Field::Code, "zz", &["zz"]);
    assert_reads_as(Field::CommandType, "UPDATE", &["Update"]);
    assert_eq!(Value::Text(b"\x1b[2J\xff\n").to_string(), r"\u{1b}[2J\xff\n");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn times_and_durations_keep_every_nanosecond(nanos: u64) {
        let duration = Duration::from_nanos(nanos);
        let seconds = format!("{}.{:09}", duration.as_secs(), duration.subsec_nanos());
        prop_assert_eq!(Field::QueueTime.parse_value(&seconds), Ok(Value::Duration(duration)));
        let time = Value::Time(std::time::UNIX_EPOCH + duration);
        let shown = time.to_string();
        prop_assert_eq!(Field::StartTime.parse_value(&shown), Ok(time));
    }

    #[test]
    fn any_text_is_either_stored_or_changes_nothing(text in "(2019-02-21T)?[0-9:.,eE+/ é−Z-]{0,14}") {
        for &field in Field::ALL {
            let mut command = Command::new();
            if let Err(error) = command.set_from_text(field, &text) {
                prop_assert_eq!(error.field(), field);
                prop_assert_eq!(command, Command::new());
            }
        }
    }
}
