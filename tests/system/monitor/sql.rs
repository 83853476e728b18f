//! The SQL example, as a server and as its callers.

#[allow(dead_code, reason = "its main is not this program's")]
#[path = "../../../engine/examples/sql.rs"]
mod example;

use clap::Parser;

use crate::fixture::*;

fn start(site: &Site, words: &[&str]) -> Process {
    let mut program = site.actor(|cue| {
        example::run(example::Arguments::parse_from(cue.hear::<Vec<String>>())).unwrap()
    });
    program.tell([&["sql"], words].concat());
    program
}

#[test]
fn each_statement_is_logged_with_its_response_and_its_caller() {
    let site = Site::new();
    site.write("reports", "REPORT NAME=all,TYPE=DETAIL\nDISPLAY CMD,FILENAME,RSP,ISNQ,ADADURA,TPUSERID,TPTRANNM,TPTRANCT,SECUID,JOBNUM");
    let _hub = site.hub("7 --reports reports");
    let mut server = start(&site, &["serve", "1", "shop.db", "--hub", "7"]);
    until("the server has checked in", || site.json("oper 7 DCLIENT --json")["registered"] == 1);
    start(&site, &["run", "1", "CREATE TABLE pets (name UNIQUE)"]).succeeds();
    let insert = "INSERT INTO pets VALUES ('Rex')";
    let mut caller = start(
        &site,
        &[
            "run",
            "1",
            "--user",
            "ann",
            "--transaction",
            "ADOPT",
            insert,
            "SELECT name FROM pets",
            insert,
        ],
    );
    caller.exits(101, &["response 198"]);
    assert!(String::from_utf8_lossy(&caller.output()).contains("[\"Rex\"]"));
    site.run("oper 1 ADAEND").succeeds();
    server.succeeds();

    until("all have arrived", || site.commands_at(7) == 4);
    let rows = site.json("report 7 all --format json");
    let (uid, pid) = (nix::unistd::geteuid().to_string(), format!("{:05}", caller.pid() % 100_000));
    for (row, (code, numbers)) in rows.as_array().unwrap()[1..].iter().zip([
        ("N1", [0, 0, 1]),
        ("L3", [0, 1, 0]),
        ("N1", [198, 0, 0]),
    ]) {
        let texts =
            ["CMD", "FILENAME", "TPUSERID", "TPTRANNM", "SECUID", "JOBNUM"].map(|key| &row[key]);
        assert_eq!(texts, [code, "pets", "ann", "ADOPT", &uid, &pid]);
        assert_eq!(["RSP", "ISNQ", "TPTRANCT"].map(|key| &row[key]), numbers);
        assert!(row["ADADURA"].as_f64().unwrap() > 0.0);
    }
}
