//! Report definitions, and what they compute.

mod common;

use std::sync::mpsc;

use common::{command, csv, feed, options};
use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::record::{Buffer, Command, UserField, Value};
use crossmem_engine::report::{Cell, Definitions, Report};
use proptest::prelude::*;

fn run(statements: &str, records: &[&str]) -> Report {
    let mut monitor = options(statements).start().unwrap();
    feed(&mut monitor, records);
    monitor.close().unwrap().remove(0)
}

const RECORDS: &[&str] = &[
    "SEQ=1 DBID=1 FILE=1 CMD=L3 JOBNAME=PAYROLL RSP=0 ADADURA=0.5 IOS=1 STRTTIME=2024-03-31T10:00:00Z",
    "SEQ=2 DBID=1 FILE=1 CMD=L1 JOBNAME=PAY RSP=3 ADADURA=1.5 IOS=2 STRTTIME=2024-03-31T10:00:01Z",
    "SEQ=3 DBID=2 FILE=15 CMD=A1 JOBNAME=SHOP RSP=148 ADADURA=2 IOS=0 STRTTIME=2024-03-31T10:00:02Z RB=it's,*",
];

#[test]
fn each_function_gives_its_value() {
    let statements =
        "REPORT NAME=x\nDISPLAY DATE,FILE\nSUM IOS\nMINIMUM ADADURA,STRTTIME\nMAXIMUM ADADURA
                      AVERAGE IOS\nPERCENT COMMANDS,ADADURA\nRATE COMMANDS\nPERCENTILE IOS,50,99.9";
    assert_eq!(
        csv(&run(statements, RECORDS)),
        "DATE,FILE,SUM(IOS),MIN(ADADURA),MIN(STRTTIME),MAX(ADADURA),AVG(IOS),PCT(COMMANDS),PCT(ADADURA),RATE(COMMANDS),P50(IOS),P99.9(IOS)
2024-03-31,1,3,0.500000,2024-03-31T10:00:00Z,1.500000,1.500000,66.666667,50.000000,0.500000,1,2
2024-03-31,15,0,2.000000,2024-03-31T10:00:02Z,2.000000,0.000000,33.333333,50.000000,0.250000,0,0
"
    );
}

#[test]
fn percentiles_are_within_one_percent() {
    let records = Vec::from_iter((1..=1000).map(|millis| format!("ADADURA={millis}E-3")));
    let report = run(
        "REPORT\nPERCENTILE ADADURA,50,99,100",
        &Vec::from_iter(records.iter().map(String::as_str)),
    );
    for (cell, millis) in report.rows().next().unwrap().iter().zip([500, 990, 1000]) {
        let Cell::Nanoseconds(nanos) = *cell else { panic!("{cell:?}") };
        assert!((millis * 1_000_000..=millis * 1_010_000).contains(&nanos), "{nanos}");
    }
}

#[test]
fn percentiles_do_not_limit_the_rows() {
    let records = Vec::from_iter((0..20_000).map(|isn| format!("ISN={isn} ADADURA={isn}")));
    let records = Vec::from_iter(records.iter().map(String::as_str));
    let table = csv(&run("REPORT\nDISPLAY ISN\nPERCENTILE ADADURA,50", &records));
    assert!(table.lines().count() == 20_001 && table.ends_with("\n19999,19999.000000\n"));
}

#[test]
fn absent_times_count_in_no_figure() {
    let statements = "REPORT\nDISPLAY CMD\nSUM COMMANDS,ADADURA\nAVERAGE ADADURA,TOTDURA,CMDRESP
                      MINIMUM ADADURA,STRTTIME\nPERCENTILE ADADURA,50";
    let records = ["CMD=L3 ADADURA=1 STRTTIME=2024-03-31", "CMD=L3", "CMD=L3 CQDURA=3", "CMD=ET"];
    let table = csv(&run(statements, &records));
    assert_eq!(
        Vec::from_iter(table.lines().skip(1)),
        [
            "ET,1,0.000000,,,,,,",
            "L3,3,1.000000,1.000000,2.000000,2.000000,1.000000,2024-03-31T00:00:00Z,1.000000"
        ]
    );
}

#[test]
fn a_summary_is_ordered_and_cut_to_its_top() {
    let shown = |more: &str| {
        let report = run(&format!("REPORT {more}\nDISPLAY JOBNAME\nSUM IOS,ADADURA"), RECORDS);
        let jobs = csv(&report).lines().skip(1).map(|row| row[..4].to_owned()).collect::<String>();
        (jobs, report.omitted())
    };
    assert_eq!(shown("\nORDER sum(ios)"), ("PAY,PAYRSHOP".into(), 0));
    assert_eq!(shown("\nORDER JOBNAME DESCENDING"), ("SHOPPAYRPAY,".into(), 0));
    assert_eq!(shown("TOP=2\nORDER SUM(ADADURA) ASC"), ("PAYRPAY,".into(), 1));
}

#[test]
fn buckets_follow_the_records_clock() {
    let times = ["10:00:59", "10:01:00", "10:04:59", "10:05:00"]
        .map(|t| format!("STRTTIME=2024-03-31T{t}Z"));
    let report =
        run("REPORT INTERVAL=300\nDISPLAY INTERVAL,MINUTE", &times.each_ref().map(String::as_str));
    assert_eq!(
        csv(&report).replace("2024-03-31T10:", "").replace(":00Z", ""),
        "INTERVAL,MINUTE,SUM(COMMANDS)\n00,00,1\n00,01,1\n00,04,1\n05,05,1\n"
    );
}

fn statement_of(definitions: &str, text: &[u8]) -> Cell {
    let mut monitor =
        options(&format!("{definitions}\nREPORT\nDISPLAY STATEMENT")).start().unwrap();
    monitor.add(&Command::new().set_buffer(Buffer::Record, text).unwrap().as_record());
    monitor.close().unwrap()[0].rows().next().unwrap()[0].clone()
}

#[test]
fn a_statement_loses_its_literals_and_lists() {
    for (text, normal) in [
        (
            "SELECT a1\n FROM t2 -- why\nWHERE x = -1.5e-3 AND y = 'it''s';",
            "SELECT a1 FROM t2 WHERE x = ? AND y = ?",
        ),
        (
            "UPDATE t SET a = a + -5, b = b - 5, c = NULL",
            "UPDATE t SET a = a + ?, b = b - ?, c = ?",
        ),
        (r"SELECT E'a\'b', $x$ ' $x$, $12, x'FF' /* a /* b */ c */", "SELECT ?, ?, ?, ?"),
        (
            r#"SELECT "col 1", f( 1,2 ) FROM t WHERE a IS NULL"#,
            r#"SELECT "col 1", f(?, ?) FROM t WHERE a IS NULL"#,
        ),
        (
            "a in (1) or b IN ('x'::text, NULL) or c = ANY(ARRAY[1,2])",
            "a in (...) or b IN (...) or c = ANY(ARRAY[...])",
        ),
        ("a IN ((1,2), (3,4)) AND b IN (SELECT 1)", "a IN ((...)) AND b IN (SELECT ?)"),
        (
            "INSERT INTO t VALUES (1,'a'),(2,DEFAULT), (3,'c') RETURNING 1",
            "INSERT INTO t VALUES (...) RETURNING ?",
        ),
        ("VALUES (1, now()), (2, now()), (3, now())", "VALUES (?, now())"),
        ("VALUES (1,'a'),(2,'cut sho", "VALUES (...)"),
        ("a\u{a0}IN\u{a0}(1, 2,", "a IN (...)"),
        ("DO $$ BEGIN PERFORM f(1); END $$", "DO $$ BEGIN PERFORM f(?); END $$"),
    ] {
        assert_eq!(statement_of("", text.as_bytes()), normal.into(), "{text}");
    }
    assert_eq!(statement_of("FIELD NAME=STATEMENT,OFFSET=0,LENGTH=4", b"SELECT 1"), "".into());
}

#[test]
fn rules_choose_the_records() {
    for (rule, chosen) in [
        ("RULE RSP EQ 3", "2"),
        ("RULE RSP NE (0,3)", "3"),
        ("RULE RSP<>0,148", "2"),
        ("RULE FILE=2-15", "3"),
        ("RULE FILE,LT,15", "12"),
        ("RULE FILE LT 0", ""),
        ("RULE ADADURA > 1.5", "3"),
        ("RULE ADADURA >= 15E-1", "23"),
        ("RULE ADADURA EQ 0.5 THRU 1.5", "12"),
        ("RULE STRTTIME LE 2024-03-31T10:00:01Z", "12"),
        ("RULE JOBNAME EQ PAY", "2"),
        ("RULE JOBNAME EQ PAY*", "12"),
        ("RULE JOBNAME GT PAY", "13"),
        ("RULE CMD EQ l*,e1", "12"),
        ("RULE CMD NE L1..L2", "13"),
        ("RULE RB EQ 'it''s,*'", "3"),
        ("RULE RB EQ 'it''s'*", "3"),
        ("RULE RB EQ 'it*'", ""),
        ("RULE JOBNAME EQ *O*", "13"),
        ("RULE JOBNAME NE *P,*LL", "2"),
        ("RULE JOBNAME EQ P*Y", "2"),
        ("RULE JOBNAME EQ PAY*Y", ""),
        ("RULE RB EQ *'s,*'*", "3"),
        ("RULE MINUTE EQ 2024-03-31T10:00Z", "123"),
        ("RULE CQDURA LT 1", ""),
        ("RULE FILE=1\nRULE RSP=0", "1"),
    ] {
        let report = run(&format!("REPORT TYPE=DETAIL\nDISPLAY SEQ\n{rule}"), RECORDS);
        assert_eq!(csv(&report).replace('\n', ""), format!("SEQ{chosen}"), "{rule}");
    }
    assert_eq!(csv(&run("REPORT TARGET=2", RECORDS)), "SUM(COMMANDS)\n1\n");
}

#[test]
fn a_detail_report_keeps_the_latest_or_the_worst_and_says_what_it_left_out() {
    let records = ["SEQ=1 ISN=5", "SEQ=2 ISN=9", "SEQ=3 ISN=5", "SEQ=4 ISN=1"];
    for (options, kept) in [("ROWS=2", "SEQ\n3\n4\n"), ("ROWS=2,WORST=ISN", "SEQ\n2\n1\n")] {
        let report = run(&format!("REPORT TYPE=DETAIL,{options}\nDISPLAY SEQ"), &records);
        assert_eq!((csv(&report).as_str(), report.omitted()), (kept, 2));
    }
}

#[test]
fn keys_beyond_the_limit_share_a_row() {
    let report = run("REPORT ROWS=1\nDISPLAY FILE,CMD", &[RECORDS, RECORDS].concat());
    assert_eq!(
        csv(&report),
        "FILE,CMD,SUM(COMMANDS)\n1,L3,2\n,(all other keys: row limit reached),4\n"
    );
}

#[test]
fn full_reports_allocate_nothing() {
    let mut definitions = Definitions::supplied();
    definitions.add_text(b"START last-500-calls,worst-100-calls,job-overview").unwrap();
    let (mut monitor, mut command) =
        (MonitorOptions::default().reports(definitions).start().unwrap(), Command::new());
    let mut add = |files: std::ops::Range<u32>| {
        files.for_each(|file| monitor.add(&command.set_file(file).set_response(1, 0).as_record()));
    };
    add(0..50_000);
    assert_eq!(allocation_counter::measure(|| add(40_000..60_000)).count_total, 0);
    assert_eq!(monitor.report("summary-by-file").unwrap().rows().len(), 50_001);
}

#[test]
fn user_fields_are_keys_sums_and_rules() {
    let statements =
        "FIELD NAME=BRANCH,OFFSET=0,LENGTH=4\nFIELD NAME=CENTS,OFFSET=6,LENGTH=2,TYPE=NUMBER
                      REPORT\nDISPLAY branch\nSUM CENTS\nRULE CENTS LT 1000";
    let (branch, cents) = (UserField::text(0, 4), UserField::number(6, 2));
    let mut monitor = options(statements).start().unwrap();
    for (name, amount) in [("NY", 300), ("NY", 5), ("LON", 1000), ("", 7)] {
        let mut command = Command::new();
        command.set_user_field(cents, Value::Number(amount)).unwrap();
        if !name.is_empty() {
            command.set_user_field(branch, Value::Text(name.as_bytes())).unwrap();
        }
        monitor.add(&command.as_record());
    }
    assert_eq!(csv(&monitor.close().unwrap()[0]), "BRANCH,SUM(CENTS)\n,7\nNY,305\n");
    for (field, value) in [
        (cents, Value::Number(65_536)),
        (branch, Value::Text(b"PARIS")),
        (branch, Value::Number(1)),
    ] {
        assert!(Command::new().set_user_field(field, value).is_err());
    }
}

#[test]
fn the_exits_see_details_and_summaries() {
    let (tell, summaries) = mpsc::channel();
    let options = options("REPORT NAME=d,TYPE=DETAIL\nDISPLAY SEQ\nREPORT NAME=s")
        .detail_exit(|report, record| report == "d" && record.sequence() != 2)
        .summary_exit(move |report| tell.send(csv(report)).unwrap());
    let mut monitor = options.start().unwrap();
    feed(&mut monitor, RECORDS);
    assert_eq!(csv(&monitor.close().unwrap()[0]), "SEQ\n1\n3\n");
    assert_eq!(Vec::from_iter(summaries), ["SUM(COMMANDS)\n3\n"]);
}

#[test]
fn every_way_of_saving_reads_the_same() {
    let text = "* MINE\nINPUT FILETYPE=SEQUENTIAL,LIMIT=9\nREPORT TYPE=SUMMARY,\n  NAME=X\n\nDISPLAY FILE, CMD\nRULE RSP NE (3)\nAVERAGE IOS\n";
    for bytes in common::saved_forms(text) {
        let mut definitions = Definitions::none();
        definitions.add_text(&bytes).unwrap();
        assert_eq!(definitions.input_limit(), Some(9));
        let mut monitor = MonitorOptions::default().reports(definitions).start().unwrap();
        feed(&mut monitor, RECORDS);
        assert_eq!(
            csv(&monitor.report("x").unwrap()),
            "FILE,CMD,AVG(IOS)\n1,L3,1.000000\n15,A1,0.000000\n"
        );
    }
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    for (text, message) in [
        ("SUM IOS", "line 1: a REPORT statement must come first"),
        (
            "REPORT\n\nDISPLY FILE",
            "line 3: there is no statement \"DISPLY\"; did you mean DISPLAY?",
        ),
        ("REPORT\nDISPLAY FILENAM", "did you mean FILENAME?"),
        ("REPORT TYP=DETAIL", "did you mean TYPE?"),
        ("REPORT TYPE=BOTH", "must be SUMMARY or DETAIL"),
        ("REPORT TITLE='open", "a quote is not closed"),
        ("REPORT\nSUM CMD", "CMD is not a number or a duration"),
        ("REPORT TYPE=DETAIL\nSUM IOS", "only TYPE=SUMMARY adds up"),
        ("REPORT TYPE=DETAIL\nREPORT", "line 1: a detail report needs a DISPLAY"),
        ("REPORT\nPERCENTILE ADADURA", "PERCENTILE takes fields, and numbers"),
        (
            "REPORT ROWS=1000000\nSUM ISN,ISNQ,IOS,RSP,SEQ,FILE,DBID,THREAD,UQUID,CQDURA,ADADURA",
            "ROWS can be at most",
        ),
        ("REPORT\nDISPLAY STATMENT", "did you mean STATEMENT?"),
        ("REPORT\nDISPLAY INTERVAL", "REPORT INTERVAL=seconds"),
        ("REPORT\nORDER SUM(IOS)\nSUM ISN", "line 2: there is no column \"SUM(IOS)\""),
        ("REPORT\nDISPLAY CMD\nEXPORT CMD", "EXPORT takes figures"),
        ("REPORT TYPE=DETAIL,TOP=3", "TOP is for TYPE=SUMMARY"),
        ("REPORT\nRULE RSP LIKE 3", "a rule is a field, then EQ"),
        ("REPORT\nRULE ADADURA GT 0,5", "write decimals with a point"),
        ("REPORT\nRULE FILE EQ 9-3", "is empty"),
        ("REPORT\nRULE RSP EQ x", "\"x\" for RSP is not a number"),
        ("REPORT\nRULE CMD EQ L3 OR L1", "needs quotes"),
        ("REPORT NAME=a\nREPORT NAME=A", "line 2: there is already a report a"),
        ("FIELD NAME=FILE,OFFSET=0,LENGTH=1", "there is already a field FILE"),
        ("START nothing", "there is no report \"nothing\""),
    ] {
        let error = Definitions::supplied().add_text(text.as_bytes()).unwrap_err();
        assert!(error.is_invalid() && error.to_string().contains(message), "{error}");
    }
}

proptest! {
    #![proptest_config(common::seeded(300))]

    #[test]
    fn a_rule_agrees_with_a_plain_comparison(low in 0..20_u32, width in 0..5_u32, other in 0..20_u32, which in 0..4_usize) {
        let high = low + width;
        let rule = [format!("EQ ({low}-{high},{other})"), format!("NE {low}..{high}"), format!("< {low}"), format!("GE {high}")];
        let holds = |file: &u32| [(low..=high).contains(file) || *file == other, !(low..=high).contains(file), *file < low, *file >= high][which];
        let mut monitor = options(&format!("REPORT TYPE=DETAIL\nDISPLAY FILE\nRULE FILE {}", rule[which])).start().unwrap();
        (0..30).for_each(|file| monitor.add(&command(&format!("FILE={file}")).as_record()));
        let expected: String = (0..30).filter(holds).map(|file| format!("{file}\n")).collect();
        prop_assert_eq!(csv(&monitor.close().unwrap()[0]), format!("FILE\n{expected}"));
    }

    #[test]
    fn any_text_makes_a_statement(text in r#"( |IN|VALUES|DO|\(|\)|\[|\]|,|'|"|E|\\|\$|-|\.|1|e|/|\*|::|é){0,80}"#) {
        let statement = statement_of("", text.as_bytes());
        prop_assert!(matches!(statement, Cell::Text(normal) if normal.len() <= 4 * text.len()));
    }

    #[test]
    fn a_percentile_is_at_most_a_hundredth_too_high(value in (0..64_u32, any::<u64>()).prop_map(|(by, all)| all >> by)) {
        let report = run("REPORT\nPERCENTILE ISN,50", &[&format!("ISN={value}"), &format!("ISN={}", u64::MAX)]);
        let (Cell::Integer(median), value) = (report.rows().next().unwrap()[0].clone(), u128::from(value)) else { panic!() };
        prop_assert!((value..=value + value / 100).contains(&median));
    }

    #[test]
    fn any_text_runs_or_gives_a_printable_error(text in "REPORT(\nRULE |\nSUM |\nDISPLAY |\nPERCENTILE |FILE|RB|DATE| EQ |<|,|'|\\(|\\)|\\*|-|\\.\\.|9|é|\x1b){0,12}") {
        let mut definitions = Definitions::none();
        match definitions.add_text(text.as_bytes()) {
            Ok(()) => prop_assert!(run(&text, RECORDS).rows().len() <= RECORDS.len()),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
