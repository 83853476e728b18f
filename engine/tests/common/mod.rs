//! What the tests of reports, history and command logs share.

#![allow(dead_code, reason = "each test binary uses a part")]

use crossmem_engine::monitor::{Monitor, MonitorOptions};
use crossmem_engine::record::Command;
use crossmem_engine::report::{Definitions, Format, Report};
use proptest::test_runner::{Config, RngSeed};

/// From pairs such as `FILE=1 CMD=L3`.
pub fn command(fields: &str) -> Command {
    let mut command = Command::new();
    for (field, value) in fields.split_whitespace().map(|pair| pair.split_once('=').unwrap()) {
        command.set_from_text(field.parse().unwrap(), value).unwrap();
    }
    command
}

/// With only the reports of `statements`.
pub fn options(statements: &str) -> MonitorOptions {
    let mut definitions = Definitions::none();
    definitions.add_text(statements.as_bytes()).unwrap();
    MonitorOptions::default().reports(definitions)
}

pub fn feed(monitor: &mut Monitor, records: &[&str]) {
    records.iter().for_each(|fields| monitor.add(&command(fields).as_record()));
}

pub fn csv(report: &Report) -> String {
    let mut out = Vec::new();
    report.write_to(&mut out, Format::Csv).unwrap();
    String::from_utf8(out).unwrap()
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(249), failure_persistence: None, ..Config::default() }
}

/// The same text as Windows, DOS and a mainframe save it.
pub fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect();
    let crlf = text.replace('\n', "\r\n");
    let ebcdic = |letter: char| match letter as u8 {
        letter @ b'A'..=b'I' => letter - b'A' + 0xc1,
        letter @ b'J'..=b'R' => letter - b'J' + 0xd1,
        letter @ b'S'..=b'Z' => letter - b'S' + 0xe2,
        digit @ b'0'..=b'9' => digit - b'0' + 0xf0,
        other => {
            b"\x40\x7e\x6b\x5c\x7d\x4d\x5d\x60\x25"
                [b" =,*'()-\n".iter().position(|&b| b == other).unwrap()]
        }
    };
    let upper = text.to_uppercase();
    let cards: String =
        upper.lines().zip(1..).map(|(line, number)| format!("{line:72}{number:08}")).collect();
    vec![
        text.to_lowercase().into(),
        format!("\u{feff}{crlf}\x1a").into(),
        text.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        cards.chars().map(ebcdic).collect(),
        upper.chars().map(ebcdic).collect(),
    ]
}
