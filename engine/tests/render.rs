//! Reports as a table, CSV and JSON.

use std::time::Duration;

use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::record::{Command, Field, Value};
use crossmem_engine::report::{Cell, Format, Report};
use serde_json::json;

fn command(file: u32, name: &[u8], code: &[u8; 2], micros: u64) -> Command {
    let mut command = Command::new();
    command.set_file(file).set_code(*code).set_processing_time(Duration::from_micros(micros));
    command.set(Field::FileName, Value::Text(name)).unwrap();
    command
}

fn summarise(commands: &[Command]) -> Report {
    let mut monitor = MonitorOptions::default().start().unwrap();
    commands.iter().for_each(|command| monitor.add(&command.as_record()));
    monitor.report("summary-by-file").unwrap()
}

fn render(report: &Report, format: &str) -> String {
    let mut out = Vec::new();
    report.write_to(&mut out, format.parse().unwrap()).unwrap();
    String::from_utf8(out).unwrap()
}

fn sample() -> Report {
    let mut queued = command(2, b"CARS", b"L3", 2);
    queued.set_queue_time(Duration::from_micros(10)).set_ios(1, 2, 4);
    let mut answered = command(10, "車両".as_bytes(), b"A1", 1_500_000);
    answered.set_response_time(Duration::from_secs(2));
    summarise(&[answered, queued, command(2, b"CARS", b"L3", 1), command(2, b"CARS", b"A1", 0)])
}

#[test]
fn csv_has_the_totals_sorted_by_key() {
    assert_eq!(
        render(&sample(), "CSV"),
        "FILE,FILENAME,CMD,SUM(COMMANDS),SUM(ADADURA),AVG(ADADURA),SUM(IOS),AVG(IOS),SUM(CMDRESP),AVG(CMDRESP)\n\
         2,CARS,A1,1,0.000000,0.000000,0,0.000000,0.000000,0.000000\n\
         2,CARS,L3,2,0.000003,0.000002,7,3.500000,0.000013,0.000007\n\
         10,車両,A1,1,1.500000,1.500000,0,0.000000,2.000000,2.000000\n"
    );
}

#[test]
fn a_table_aligns_by_display_width() {
    let table = render(&sample(), "table");
    let lines: Vec<_> = table.lines().collect();
    assert!(lines[0].starts_with("FILE  FILENAME  CMD  SUM(COMMANDS)  SUM(ADADURA)  "));
    assert!(lines[2].starts_with("   2  CARS      L3               2      0.000003  "));
    assert!(lines[3].starts_with("  10  車両      A1               1      1.500000  "));
}

#[test]
fn json_has_numbers_as_numbers() {
    let rows: serde_json::Value = serde_json::from_str(&render(&sample(), "json")).unwrap();
    let expected = json!({
        "FILE": 2, "FILENAME": "CARS", "CMD": "L3", "SUM(COMMANDS)": 2,
        "SUM(ADADURA)": 0.000003, "AVG(ADADURA)": 0.0000015, "SUM(IOS)": 7, "AVG(IOS)": 3.5,
        "SUM(CMDRESP)": 0.000013, "AVG(CMDRESP)": 0.0000065,
    });
    assert_eq!(rows[1], expected);
    assert_eq!(render(&summarise(&[]), "json"), "[]\n");
    assert!("xml".parse::<Format>().unwrap_err().to_string().contains("table, csv or json"));
}

#[test]
fn users_text_stays_text() {
    let report =
        summarise(&[command(1, b"=1+2,\"", b"@A", 0), command(2, b"\x1b[2J\n\xff", b"L3", 0)]);
    assert!(render(&report, "csv").contains("\n1,\"'=1+2,\"\"\",'@A,1,"));
    assert!(render(&report, "table").contains(r"2  \u{1b}[2J\n\xff  L3"));
    assert!(render(&report, "json").contains(r#""CMD": "@A""#));
}

#[test]
fn the_largest_values_sum_exactly_and_survive_serde() {
    let mut slowest = Command::new();
    slowest.set_processing_time(Duration::MAX).set_queue_time(Duration::MAX);
    let report = summarise(&[slowest.clone(), slowest.clone(), slowest]);
    assert_eq!(report.rows().next().unwrap()[4], Cell::Nanoseconds(3 * u128::from(u64::MAX)));
    let sent = serde_json::to_vec(&report).unwrap();
    assert_eq!(serde_json::from_slice::<Report>(&sent).unwrap(), report);
}

#[test]
fn a_received_report_must_be_rectangular() {
    let ragged = json!({"name": "x", "title": "", "omitted": 0, "columns": ["A"], "rows": [[]]});
    let error = serde_json::from_value::<Report>(ragged).unwrap_err();
    assert!(error.to_string().contains("one cell per column"));
}

#[test]
fn a_fitted_table_cuts_text_and_keeps_every_figure() {
    let name = "車両".repeat(5);
    let report = summarise(&[command(7, name.as_bytes(), b"L3", 1_234_567)]);
    assert_eq!(report.fit(200), std::slice::from_ref(&report));
    for width in 40..140 {
        let table: String = report.fit(width).iter().map(|part| render(part, "table")).collect();
        let columns =
            |line: &str| line.chars().map(|c| 1 + usize::from("車両".contains(c))).sum::<usize>();
        assert!(table.lines().all(|line| columns(line) <= width), "{width}:\n{table}");
        assert_eq!(table.matches("1.234567").count(), 4, "{table}");
    }
    assert!(render(&report.fit(40)[0], "table").contains('…'));
}
