//! A hub's reports over time: reading them, redefining them, and starting again.

use std::fs;

use rusqlite::Connection;
use serde_json::{Value, json};

use super::total;
use crate::fixture::*;

const BY_TEXT: &str = "REPORT NAME=mine,ROWS=2\nDISPLAY RB";

fn state_of(site: &Site, name: &str) -> Value {
    let listed = site.json("oper 7 DREPORTS --json");
    let report = listed["reports"].as_array().unwrap().iter().find(|report| report["name"] == name);
    report.map_or(Value::Null, |report| report["state"].clone())
}

fn many_keys(count: u32) -> String {
    (0..count).fold("FILE\n".into(), |text, file| text + &format!("{file}\n"))
}

#[test]
fn a_report_is_read_beside_the_thread_that_takes_the_records() {
    let site = Site::new();
    let hub = site.hub("7");
    site.log(&many_keys(49_000));
    let mut nucleus = site.registered_nucleus("2");
    let readers = Vec::from_iter((0..4).map(|_| site.run("report 7 summary-by-file --format csv")));
    let is_reading = || {
        let threads = fs::read_dir(format!("/proc/{}/task", hub.pid())).unwrap().flatten();
        let stats = threads
            .map(|thread| fs::read_to_string(thread.path().join("stat")).unwrap_or_default());
        stats.into_iter().any(|stat| stat.contains("(review-reports) R"))
    };
    until("another thread reads the report", is_reading);
    nucleus.feed("L3,1,0\n".repeat(5000)).end_input().succeeds();
    for mut reader in readers {
        assert!(reader.succeeds().lines().count() > 49_000);
    }
    assert_eq!(site.commands_at(7), 54_000);
}

#[test]
fn a_reader_whose_answer_is_pushed_out_starts_again() {
    let site = Site::new();
    let hub = site.target().register().unwrap();
    let mut reader = site.run("report 7 mine --format csv");
    let answer = br#"{"Ok":{"name":"","title":"","columns":["A"],"rows":[["Empty"]],"omitted":0}}"#;
    let length = (answer.len() as u64).to_le_bytes();
    for (offset, page) in [(0, Some(&b"stale"[..])), (5, None), (0, Some(answer))] {
        let call = hub.receive_timeout(PATIENCE).unwrap();
        assert!(call.ends_with(format!("\"offset\":{offset}}}").as_bytes()));
        // A call that is dropped gets response 22.
        if let Some(page) = page {
            call.reply(&[&length, page].concat()).unwrap();
        }
    }
    assert!(reader.succeeds().starts_with("A\n"));
}

#[test]
fn reading_a_report_changes_nothing_in_it() {
    let site = Site::new();
    site.write("reports", format!("{BY_TEXT}\nREPORT NAME=w,TYPE=DETAIL,ROWS=3,WORST=ISN\nDISPLAY RB\nREPORT NAME=l,TYPE=DETAIL,ROWS=3\nDISPLAY RB"));
    let _hub = site.hub("7 --reports reports");
    let parts = ["a,5\nb,1\n", "c,5\nd,5\na,9\ne,5\n", "f,5\nb,2\n"];
    let read = |name| site.json(&format!("report 7 {name} --format json"));
    for part in parts {
        site.log(&format!("RB,ISN\n{part}"));
        drop(["mine", "w", "l"].map(read));
    }
    site.write("all.csv", format!("RB,ISN\n{}", parts.concat()));
    let whole = site.json("analyze all.csv --reports reports --format json");
    assert_eq!(["mine", "w", "l"].map(read), ["mine", "w", "l"].map(|name| whole[name].clone()));
}

#[test]
fn a_full_report_still_gives_history_its_new_keys() {
    let site = Site::new();
    site.write("reports", BY_TEXT);
    let mut hub = site.hub("7 --reports reports --repository history --interval 1");
    let stored = || site.run("history view history mine --format csv").succeeds();
    site.log("RB\nA\nB\n");
    until("the interval is stored", || stored().ends_with("B,1\n"));
    site.log("RB\nC\n");
    assert!(site.run("report 7 mine").succeeds().contains("all other keys"));
    hub.terminate();
    hub.exits(0, &["report mine has reached its row limit"]);
    assert_eq!(stored(), "RB,SUM(COMMANDS)\nA,1\nB,1\nC,1\n");
}

#[test]
fn what_an_operator_has_done_outlasts_a_restart_and_a_locked_repository() {
    let site = Site::new();
    site.write("reports", format!("{BY_TEXT}\nREPORT NAME=gone\nREPORT NAME=top-statements"));
    let mut hub = site.hub("7 --repository history");
    for command in [
        "START=mine",
        "START=gone",
        "START=top-statements",
        "START=job-overview",
        "STOP=top-statements",
        "STOP=commands-by-hour",
        "DELETE=gone",
    ] {
        site.run(&format!("oper 7 {command} --reports reports")).succeeds();
    }
    hub.terminate();
    hub.exits(0, &["operator command \"DELETE=gone\" from job", "high-water marks: NC 0 of 200"]);
    assert!(!hub.log().contains("SHOW"));
    let states =
        || ["mine", "job-overview", "top-statements", "gone"].map(|name| state_of(&site, name));
    let expected = [json!("running"), json!("running"), json!("defined"), Value::Null];

    let mut hub = site.hub("7 --repository history");
    assert_eq!(states(), expected);
    assert_eq!(site.run("oper 7 SHOW=top-statements").succeeds(), "REPORT NAME=top-statements\n");
    hub.terminate();
    hub.exits(0, &["report mine runs again", "commands-by-hour starts by itself"]);

    let lock = Connection::open(site.root().join("history")).unwrap();
    lock.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let hub = site.hub("7 --repository history");
    assert!(hub.log().contains("reports come back"), "{}", hub.log());
    drop(lock);
    until("they are back", || states() == expected);
}

#[test]
fn a_definition_is_shown_and_a_new_one_warns_if_it_empties_the_totals() {
    let site = Site::new();
    let _hub = site.hub("7");
    let define = |text: &str| {
        site.write("reports", text);
        let mut operator = site.run("oper 7 START=mine --reports reports");
        operator.succeeds();
        (operator.log(), total(&site.json("report 7 mine --format json")))
    };
    define(BY_TEXT);
    site.log("RB\nA\nB\n");
    assert_eq!(site.run("oper 7 SHOW=mine").succeeds(), format!("{BY_TEXT}\n"));
    assert_eq!(define(&format!("{BY_TEXT}\nORDER RB DESC")), (String::new(), 2));
    let (warning, left) = define("REPORT NAME=mine\nDISPLAY CMD");
    assert!(warning.contains("empties the report's totals of 2 records") && left == 0, "{warning}");
}

#[test]
fn a_report_exports_a_bounded_number_of_series() {
    let site = Site::new();
    site.write(
        "reports",
        "REPORT NAME=mine,SERIES=4\nDISPLAY STATEMENT\nSUM COMMANDS,ADADURA,IOS
                           ORDER SUM(ADADURA)\nEXPORT SUM(ADADURA),SUM(COMMANDS)",
    );
    let _hub = site.hub("7 --reports reports");
    let long = "x".repeat(300);
    site.log(&format!("RB,ADADURA\ncheap,1\n\"\"\"a\"\" = 1\",2.5\n{long},2\n"));
    let page = site.run("metrics").succeeds();
    let series =
        Vec::from_iter(page.lines().filter(|line| line.starts_with("crossmem_report_figure")));
    let labels = r#"{id="7",nucid="0",report="mine""#;
    assert_eq!(
        series[0],
        format!(
            r#"crossmem_report_figure{labels},figure="SUM(ADADURA)",key_statement="\"a\" = ?"}} 2.5"#
        )
    );
    assert!(series.len() == 4 && !page.contains(&long) && !page.contains("cheap"), "{page}");
    assert!(page.contains(&format!("crossmem_report_rows_left_out{labels}}} 1\n")));
}

#[test]
fn a_hub_ends_with_its_high_water_marks() {
    let site = Site::new();
    let mut hub = site.hub("7");
    let mut nucleus = site.registered_nucleus("1");
    hub.freeze();
    nucleus.feed("L3,1,0\n".repeat(100)).end_input();
    site.until_in_use(100, 10);
    hub.thaw();
    nucleus.exits(0, &["high-water marks: NC"]);
    hub.terminate();
    hub.exits(0, &["high-water marks: NC 100 of 200, NAB 10 of 16"]);
}

#[test]
fn a_killed_nucleus_ends_in_dclient_when_svcd_cannot_see_its_process() {
    if !has_namespaces() {
        return;
    }
    let mut site = Site::without_svcd();
    let mut apart = program("unshare", "--pid --fork --kill-child");
    apart.args([COMMAND, "svcd"]);
    site.start_svcd_as(apart);
    let hub = site.run("hub 7");
    until("the hub is active", || hub.log().contains("is active"));
    let states = || {
        Vec::from_iter(
            [0, 1]
                .map(|index| site.json("oper 7 DCLIENT --json")["clients"][index]["state"].clone()),
        )
    };
    let mut nuclei = [1, 2].map(|dbid| site.run(&format!("nucleus {dbid} --review 7")));
    until("both are active", || states() == ["active", "active"]);
    assert_eq!(site.entry().pid(), 0);
    nuclei[1].kill();
    until("one has ended", || states() == ["active", "ended"]);
}
