//! The live hub, local mode, a batch run and the history agree with each other, and with SQL.

use std::fmt::Write;

use rusqlite::{Connection, params};
use serde_json::Value;

use crate::fixture::{Site, scramble};

const REPORTS: &str = "REPORT NAME=mine\nDISPLAY HOUR,RB\nRULE RSP NE 3\nRULE CMD EQ L*,A1\nSUM COMMANDS,ISN\nMAXIMUM ISN
                       AVERAGE ISN\nPERCENT ISN\nRATE COMMANDS\nPERCENTILE ADADURA,90\nSTART worst-100-calls";
const SUMMARIES: [&str; 3] = ["summary-by-file", "commands-by-hour", "mine"];

/// Writes `trace.csv`, and gives the same rows as a table.
fn trace(site: &Site) -> Connection {
    let database = Connection::open_in_memory().unwrap();
    database.execute_batch("CREATE TABLE trace (start, cmd, isn, rsp, micros, rb)").unwrap();
    let mut text = "STRTTIME,CMD,FILE,ISN,RSP,ADADURA,RB\n".to_owned();
    for row in 0..3000 {
        let random = |modulus: u64| (scramble(row * modulus) % modulus) as i64;
        let (start, code) =
            (1_700_000_000 + 5 * row as i64, ["L3", "L1", "A1", "ET"][random(4) as usize]);
        let (isn, response, micros, buffer) = (
            random(1000),
            [0, 3, 145][random(3) as usize],
            random(99_991),
            format!("SQL {}", random(7)),
        );
        writeln!(text, "{start},{code},{},{isn},{response},{micros}E-6,{buffer}", random(5))
            .unwrap();
        let values = params![start, code, isn, response, micros, buffer];
        database.execute("INSERT INTO trace VALUES (?, ?, ?, ?, ?, ?)", values).unwrap();
    }
    site.write("trace.csv", text);
    database
}

#[test]
fn hub_local_batch_history_and_sql_agree() {
    let site = Site::new();
    let database = trace(&site);
    site.write("reports", REPORTS);
    let mut hub = site
        .hub("7 --reports reports --repository hub.db --clog clog --nclog 8 --clog-size 300000");
    site.run("nucleus 1 --review 7 --input trace.csv").succeeds();
    let local = site.json("nucleus 1 --review local --input trace.csv --reports reports --repository local.db --format json");
    assert_eq!(local.as_object().unwrap().len(), 5);
    for (name, rows) in local.as_object().unwrap() {
        assert!(!rows.as_array().unwrap().is_empty());
        assert_eq!(site.json(&format!("report 7 {name} --format json")), *rows, "{name}");
    }
    hub.terminate();
    assert!(site.root().join("clog.2").exists());
    assert_eq!(site.json("batch clog --reports reports --format json"), local);
    for (name, file) in SUMMARIES.iter().flat_map(|name| [(name, "hub.db"), (name, "local.db")]) {
        assert_eq!(
            site.json(&format!("history view {file} {name} --format json")),
            local[name],
            "{name}"
        );
    }

    let query = "WITH chosen AS (SELECT * FROM trace WHERE rsp != 3 AND (cmd LIKE 'L%' OR cmd = 'A1'))
        SELECT rb, start / 3600 % 24 AS hour, count(*), sum(isn), max(isn), avg(isn), 100.0 * sum(isn) / (SELECT sum(isn) FROM chosen),
            count(*) / (SELECT max(start + micros / 1e6) - min(start) FROM chosen)
        FROM chosen GROUP BY hour, rb ORDER BY hour, rb";
    let columns =
        ["HOUR", "SUM(COMMANDS)", "SUM(ISN)", "MAX(ISN)", "AVG(ISN)", "PCT(ISN)", "RATE(COMMANDS)"];
    let mut statement = database.prepare(query).unwrap();
    let mut expected = statement.query([]).unwrap();
    for row in local["mine"].as_array().unwrap() {
        let sql = expected.next().unwrap().unwrap();
        assert_eq!(row["RB"], Value::String(sql.get(0).unwrap()));
        for (index, column) in (1..).zip(columns) {
            let (ours, theirs): (f64, f64) =
                (row[column].as_f64().unwrap(), sql.get(index).unwrap());
            assert!((ours - theirs).abs() <= 1e-9 * theirs, "{column}: {ours} and {theirs}");
        }
    }
    assert!(expected.next().unwrap().is_none());
}
