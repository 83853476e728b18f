//! The trace reader: files as people save them, pipes, and error messages.

use std::io::{self, Read};

use crossmem_engine::record::{Command, Field, Value};
use crossmem_engine::trace::{MAX_ROW_LEN, TraceError, TraceReader};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const CLEAN: &str =
    "CMD,FILE,FILENAME,ADADURA,RB\nL3,11,Büro,0.00001,\"a,\"\"b\"\"\nc\"\nET,0,,1.234,\n";

fn read_all(input: impl Read) -> Result<Vec<Command>, TraceError> {
    let (mut trace, mut commands) = (TraceReader::new(input), Vec::new());
    while let Some(command) = trace.next_command()? {
        commands.push(command.clone());
    }
    Ok(commands)
}

fn error_of(input: impl Read) -> String {
    read_all(input).unwrap_err().to_string()
}

/// A pipe that delivers one byte at a time.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

/// A pipe whose writer has nothing more to say yet.
struct Stalled;

impl Read for Stalled {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::read::GzEncoder::new(bytes, Default::default()).read_to_end(&mut packed).unwrap();
    packed
}

#[test]
fn gzip_that_is_cut_short_is_an_error() {
    let packed = gzip(CLEAN.as_bytes());
    assert!(error_of(&packed[..packed.len() - 3]).ends_with("its gzip data is cut short"));
}

#[test]
fn a_byte_that_is_not_utf8_is_kept() {
    for input in [&b"RB\ncaf\xe9 \xf0\x9f!\nok\n"[..], b"{\"RB\":\"caf\xe9 \xf0\x9f!\"}\n{}"] {
        for commands in [read_all(input).unwrap(), read_all(Trickle(input)).unwrap()] {
            let text = commands[0].as_record().get(Field::RecordBuffer);
            assert_eq!((text, commands.len()), (Value::Text(b"caf\xe9 \xf0\x9f!"), 2));
        }
    }
}

#[test]
fn a_clean_file_gives_its_values() {
    let commands = read_all(CLEAN.as_bytes()).unwrap();
    let mut first = Command::new();
    first.set_code(*b"L3").set_file(11).set_processing_time(std::time::Duration::from_micros(10));
    first
        .set_file_name("Büro")
        .unwrap()
        .set(Field::RecordBuffer, Value::Text(b"a,\"b\"\nc"))
        .unwrap();
    let mut second = Command::new();
    second.set_code(*b"ET").set_processing_time(std::time::Duration::from_millis(1234));
    assert_eq!(commands, [first, second]);
    for empty in ["", "\n\n", "CMD,FILE"] {
        assert_eq!(read_all(empty.as_bytes()).unwrap(), []);
    }
}

#[test]
fn files_as_people_save_them_read_the_same() {
    let rb = "\"a,\"\"b\"\"\nc\"";
    let texts = [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace("Büro", "Bu\u{308}ro\0\0").replace("L3", "l3"),
        CLEAN.trim_end().to_owned(),
        format!(
            ",CMD,FILE,FILENAME,ADADURA,RB\n0,L3,11,Büro,1e-05,{rb}\n1,ET,NaN,NULL,1.234,\\N\n"
        ),
        format!(
            "cmd|file|filename|adadura|rb\nL3|11|Büro|0.00001|{rb}\nET|\\N||1.234|\n(2 rows)\n"
        ),
        format!("# exported\nAnn's \"trace,,\n,,,\n\n{CLEAN}\n,,,,\n \n\u{1a}"),
        format!("{CLEAN}\u{feff}CMD,FILE,FILENAME,ADADURA,RB\n"),
        format!(
            " rb , \"Cmd\",file,filename,adadura,,\n {rb} , L3 ,11.0,\" Büro\",1E-05,,\n,ET,0,,1.234"
        ),
        format!("CMD;FILE;FILENAME;ADADURA;RB\nL3;11;Büro;0,00001;{rb}\nET;0;;1,234;\n"),
        format!(
            "CMD\tFILE\tFILENAME\tADADURA\tRB\nL3\t11\tBüro\t0,00001\t{rb}\nET\t0\t\t1,234\t\n"
        ),
        format!("sep=^\nCMD^FILE^FILENAME^ADADURA^RB\nL3^11^Büro^.00001^{rb}\nET^^^1.234^\n"),
        r#"{"cmd":"L3","FILE":11,"FILENAME":"B\u00fcro","ADADURA":1e-5,"RB":"a,\"b\"\nc"}

// a comment
           {"CMD":"ET","FILENAME":null,"ADADURA":"1.234"}"#
            .to_owned(),
    ];
    let mut files = texts.map(String::into_bytes).to_vec();
    for text in [CLEAN, &format!("\u{feff}{CLEAN}")] {
        files.extend([utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]);
    }
    let halves = CLEAN.as_bytes().split_at(40);
    files.push([gzip(halves.0), gzip(halves.1)].concat());
    let expected = read_all(CLEAN.as_bytes()).unwrap();
    for file in &files {
        assert_eq!(read_all(&file[..]).unwrap(), expected, "{}", file.escape_ascii());
        assert_eq!(read_all(Trickle(file)).unwrap(), expected, "{}", file.escape_ascii());
    }
}

#[test]
fn a_row_is_delivered_without_waiting_for_more() {
    let utf16 = utf16("\u{feff}CMD\nL3\n", u16::to_le_bytes);
    for input in [&b"CMD\nL3\n"[..], b"CMD\rL3\r", b"RB\r\n\"a\r\nb\"\r\n", b"{}\n", &utf16] {
        let mut trace = TraceReader::new(Trickle(input).chain(Stalled));
        assert!(trace.next_command().unwrap().is_some());
        let error = trace.next_command().unwrap_err();
        assert_eq!(error.io_error_kind(), Some(io::ErrorKind::WouldBlock));
    }
}

#[test]
fn errors_name_the_line_column_value_and_cause() {
    for (input, start) in [
        (
            "RB,FILE\r\n\r\n\"a\r\n\r\nb\",x\r\n",
            r#"line 5, column FILE, value "x": is not a number"#,
        ),
        ("CMD\nL33\n", r#"line 2, column CMD, value "L33": is 3 bytes long, but the limit is 2"#),
        ("RSP\n\x1b[2J\n", r#"line 2, column RSP, value "\u{1b}[2J": is not a number"#),
        (
            "\nCMD,FILENAM\n",
            r#"line 2, column 2: "FILENAM" is not a field name; did you mean FILENAME?"#,
        ),
        ("Title\nfoo,bar\n1,2\n", r#"line 2, column 1: "foo" is not a field name"#),
        ("when,what\n1,\"a, b\"\n", r#"line 1, column 1: "when" is not a field name"#),
        ("CMD,FILE,cmd\n", "line 1, column 3: CMD is repeated; it is also column 1"),
        ("CMD,FILE\nL3\n", "line 2, column FILE: the row ends after 1 of the header's 2 columns"),
        (
            "ADADURA\n0,5\n",
            r#"line 2, column 2, value "5": the header has no name for this column"#,
        ),
        (
            "ADADURA;FILE\n0,5;1\n1.234;1\n",
            r#"line 3, column ADADURA, value "1.234": is ambiguous"#,
        ),
        ("CMD,RB\nL3,\"a\nL3,b\n", "line 2, column RB: the quote is never closed"),
        ("CMD,RB\nL3,\"a\nL3,\"b\"\n", "line 2, column RB: text follows the closing quote"),
        ("PK\x03\x04\x14\0", "line 1: this is not UTF-8 or UTF-16 text"),
        ("[{\"CMD\":\"L3\"}]", "line 1: this is a JSON array"),
        ("\"CMD\":\"L3\"}\n{}\n", "line 1: this is not a JSON object"),
        ("{}\n\n{\"CMD\":\n", "line 3: EOF while parsing a value at byte 7;"),
        ("{\"CMD\":\"L3\",\"cmd\":null}", "line 1: CMD is repeated"),
        ("{\"FILES\":1}", r#"line 1: "FILES" is not a field name; did you mean FILE?"#),
        ("{\"RB\":[1]}", r#"line 1, column RB, value "[1]": must be a string"#),
    ] {
        let message = error_of(input.as_bytes());
        assert!(message.starts_with(start), "{input:?}: {message}");
    }
}

#[test]
fn an_endless_row_is_refused_at_the_limit() {
    for (start, filler) in [("CMD\n", b'x'), ("RB\n\"", b'\n'), ("\n{", b' ')] {
        let message = error_of(start.as_bytes().chain(io::repeat(filler)));
        assert!(message.starts_with("line 2"), "{message}");
        assert!(message.ends_with(&format!("limit of {MAX_ROW_LEN} bytes")), "{message}");
    }
}

#[test]
fn derived_fields_fill_in_absent_parts() {
    for (input, field, expected) in [
        ("TOTDURA\n0.5", Field::ProcessingTime, "0.500000"),
        ("TOTDURA,CQDURA\n0.5,0.1", Field::ProcessingTime, "0.400000"),
        ("TOTDURA,ADADURA\n0.5,0.1", Field::QueueTime, "0.400000"),
        ("TOTDURA,ADADURA,CQDURA\n0.500001,0.4,0.1", Field::TotalTime, "0.500000"),
        ("IOS,COMMANDS\n9,1", Field::Ios, "9"),
        ("IOS,DATAIO,ASSOIO\n9,2,3", Field::WorkIos, "4"),
        ("HOUR,DATE\n13,2019-02-11", Field::StartTime, "2019-02-11T13:00:00Z"),
        ("STRTTIME,DATE,HOUR\n13:15:40,11.02.2019,13", Field::StartTime, "2019-02-11T13:15:40Z"),
        ("ENDTIME,ADADURA\n2019-02-11 13:15:40,1", Field::StartTime, "2019-02-11T13:15:39Z"),
        ("DATE,STRTTIME,ENDTIME\n2019-02-11,23:59:59,00:00:01", Field::ProcessingTime, "2.000000"),
        (
            "DATE,STRTTIME,ENDTIME,ADADURA\n2019-02-11,1:00:00,1:00:01,0.2",
            Field::TotalTime,
            "0.200000",
        ),
        ("JOBID,JOBNUM\nSTC00123,123", Field::JobNumber, "00123"),
        ("CQEUID,VMID\nCPU1    VM1     0001USER0001,VM1", Field::UserBlockId, "USER0001"),
    ] {
        let commands = read_all(input.as_bytes()).unwrap();
        assert_eq!(commands[0].as_record().get(field).to_string(), expected, "{input}");
    }
}

#[test]
fn derived_fields_must_agree_with_their_parts() {
    for (input, end) in [
        (
            "TOTDURA,ADADURA,CQDURA\n1,0.4,0.1",
            "contradicts ADADURA + CQDURA, which makes it 0.500000",
        ),
        ("IOS,WORKIO\n1,2", "contradicts WORKIO, which makes it 2"),
        ("COMMANDS\n2", "is always 1, because a record describes one command"),
        (
            "HOUR,STRTTIME\n14,2019-02-11T14:00+01:00",
            "contradicts STRTTIME in UTC, which makes it 13",
        ),
        ("DATE,STRTTIME\n2019-02-12,2019-02-11", "which makes it 2019-02-11"),
        ("STRTTIME,ENDTIME\n2019-02-12,2019-02-11", "is before STRTTIME"),
        (
            "STRTTIME,ENDTIME,TOTDURA\n2019-02-11,2019-02-12,1",
            "which makes it 2019-02-11T00:00:01Z",
        ),
        ("JOBID,JOBNUM\nJOB00123,23", "contradicts JOBID, which makes it \"00123\""),
        ("UBUID,CQEUID\nME,CPU1", "contradicts CQEUID, which makes it \"\""),
    ] {
        let message = error_of(input.as_bytes());
        assert!(message.starts_with("line 2, column") && message.ends_with(end), "{message}");
    }
}

#[test]
fn csv_rows_cost_no_allocation() {
    let rows = "2019-02-11T13:15:40Z,0.25,\"a,\nb\",AA.,3\n21 Feb 2019 1:15 PM,1E-05,x,,\n";
    let input = format!("STRTTIME,TOTDURA,RB,FB,IOS\n{}", rows.repeat(2_000));
    let mut trace = TraceReader::new(input.as_bytes());
    let mut read =
        |count| (0..count).for_each(|_| assert!(trace.next_command().unwrap().is_some()));
    read(2);
    assert_eq!(allocation_counter::measure(|| read(3_998)).count_total, 0);
    assert_eq!(trace.line(), 6_001);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1_000)
    })]

    #[test]
    fn quoted_buffers_read_back_exactly(values in vec("[a\",; \t\né]{0,8}", 1..6)) {
        let rows: String = values.iter().map(|value| format!("\"{}\" ,1\n", value.replace('"', "\"\""))).collect();
        let commands = read_all(format!("RB,FILE\n{rows}").as_bytes()).unwrap();
        let read: Vec<_> = commands.iter().map(|command| command.as_record().get(Field::RecordBuffer)).collect();
        let expected: Vec<_> = values.iter().map(|value| Value::Text(value.as_bytes())).collect();
        prop_assert_eq!(read, expected);
    }

    #[test]
    fn junk_reads_the_same_in_any_chunks_and_errors_are_printable(
        input in "(RB,FILE\n|CMD;TOTDURA\r|\\{\"RB\":)?[1a\",;{} \n\r\x1b\u{9b}\u{feff}é]{0,24}",
    ) {
        let whole = read_all(input.as_bytes()).map_err(|error| error.to_string());
        let trickled = read_all(Trickle(input.as_bytes())).map_err(|error| error.to_string());
        prop_assert_eq!(&whole, &trickled);
        prop_assert!(!whole.err().unwrap_or_default().contains(char::is_control));
    }
}
