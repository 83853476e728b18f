//! `crossmem oper`

use serde_json::json;

use crate::fixture::*;

const ROW: &str = "L3,1,0\n";

#[test]
fn dclient_shows_databases_and_cluster_members() {
    let site = Site::new();
    site.write("reports", "REPORT TARGET=129\nDISPLAY RB,VB");
    let _hub = site.hub("7 --reports reports");
    let mut nuclei =
        ["5", "129 --nucid 177", "129 --nucid 178"].map(|ids| site.registered_nucleus(ids));
    nuclei[1].feed(ROW.repeat(3));
    until("the records have arrived", || site.commands_at(7) == 3);
    let table = site.run("oper 7 dclient=all").succeeds();
    let rows = Vec::from_iter(table.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    assert_eq!(rows[0], ["Registered", "clients:", "3"]);
    assert_eq!(rows[1][..6], ["Dbid", "Nucid", "Last-act", "Rpts", "Buffers", "Log-records"]);
    assert_eq!(rows[2], ["00005", "00000", "--:--:--", "03/00", "------", "0", "0", "active"]);
    assert_eq!(rows[3], ["00129", "03/01", "-R-V--"]);
    assert_eq!((rows[4][0], rows[4][2].len(), rows[4][3]), ("00129-00177", 8, "3"));
    assert!(rows[4][2].starts_with(char::is_numeric));
    assert_eq!(rows[6][0], "REXH13");
    site.run("oper 129 ADAEND").exits(2, &["NUCIDs: 177, 178"]);
    nuclei[1].kill();
    nuclei[2].end_input().succeeds();
    until("both have ended", || site.json("oper 7 DCLIENT=129 --json")["registered"] == 0);
    assert_eq!(site.json("oper 7 DCLIENT=129 --json")["clients"][0]["log_records"], 3);
}

#[test]
fn commands_get_through_a_full_queue() {
    let site = Site::new();
    let mut hub = site.hub("7 --nc 20 --nab 1");
    let hoarder = site.client();
    let _loans: Vec<_> =
        (0..20).map(|index| hoarder.try_loan(if index == 0 { 4096 } else { 0 }).unwrap()).collect();
    assert_eq!(response(site.client().try_loan(0)), 151);
    assert_eq!(site.json("oper 7 DCLIENT=ALL --json")["registered"], 0);
    assert_eq!(site.commands_at(7), 0);
    assert_eq!(site.json("oper 7 DCQ --json")["requests"][19]["status"], "LOANED");
    site.run("oper 7 ADAEND").succeeds();
    hub.succeeds();
}

#[test]
fn dnc_and_dcq_show_the_queue_of_a_stopped_hub() {
    let site = Site::new();
    let hub = site.hub("7");
    let mut nucleus = site.registered_nucleus("1 --job PAYROLL");
    nucleus.feed(ROW);
    until("a record has arrived", || site.commands_at(7) == 1);
    hub.freeze();
    nucleus.feed(ROW.repeat(2));
    until("two are queued", || site.json("oper 7 DNC --json") == json!({"queued": 2}));
    let queue = site.json("oper 7 DCQ --json");
    let (second, uid) = (&queue["requests"][1], nix::unistd::geteuid().as_raw());
    assert_eq!((&queue["next_sequence"], &second["sequence"]), (&2.into(), &3.into()));
    assert_eq!(
        [&second["job"], &second["user_hex"], &second["request"]],
        ["PAYROLL", &format!("{uid:08X}"), "POST"]
    );
    let table = site.run("oper 7 DCQ").succeeds();
    assert!(table.starts_with("Next expected sequence number: 2\n") && table.contains("\nAREV07 "));
}

#[test]
fn adaend_drops_the_queue_says_so_and_saves_history() {
    let site = Site::new();
    let mut hub = site.hub("7 --repository history");
    let mut nucleus = site.registered_nucleus("1");
    hub.freeze();
    nucleus.feed(ROW.repeat(100)).end_input();
    site.until_in_use(100, 10);
    let mut adaend = site.run("oper 7 ADAEND --json");
    until("the command is connected", || site.entry().clients() >= 2);
    adaend.until_asleep();
    hub.thaw();
    let answer: serde_json::Value = serde_json::from_str(&adaend.succeeds()).unwrap();
    let [records, dropped] = ["records", "dropped"].map(|key| answer[key].as_u64().unwrap());
    assert!(records + dropped == 100 && dropped > 0, "{answer}");
    hub.succeeds();
    nucleus.exits(1, &[&format!("{dropped} are unconfirmed")]);
    assert_eq!(
        super::total(&site.json("history view history summary-by-file --format json")),
        records
    );
    assert!(site.ids().is_empty());
}

#[test]
fn cancel_exits_with_253_and_leaves_a_stale_entry() {
    let site = Site::new();
    let hub = site.hub("7");
    let mut ended = site.registered_nucleus("2");
    site.run("oper 2 ADAEND").succeeds();
    ended.succeeds();
    for (id, mut process) in [(1, site.registered_nucleus("1")), (7, hub)] {
        site.run(&format!("oper {id} CANCEL")).succeeds();
        process.exits(253, &[]);
    }
    assert_eq!(Vec::from_iter(site.ids().iter().map(|entry| &entry["state"])), ["stale", "stale"]);
}

#[test]
fn a_stopped_client_sends_nothing_until_it_is_started() {
    let site = Site::new();
    let _hub = site.hub("7");
    let [mut stopped, mut other] = ["1", "2"].map(|dbid| site.registered_nucleus(dbid));
    until("the order is taken up", || site.json("oper 7 STOPCLIENT=1 --json")["pending"] == 0);
    stopped.feed(ROW.repeat(5)).end_input();
    other.feed(ROW).end_input().succeeds();
    stopped.until_asleep();
    assert_eq!(site.commands_at(7), 1);
    assert_eq!(site.json("oper 7 DCLIENT=1 --json")["clients"][0]["state"], "stopped");
    site.run("oper 7 STARTCLIENT=ALL").succeeds();
    stopped.exits(0, &["5 records sent"]);
    assert_eq!(site.commands_at(7), 6);
    site.run("oper 7 STOPCLIENT=9").exits(1, &["no client of database 9"]);
}

#[test]
fn reviewhubid_moves_a_running_nucleus_and_loses_nothing() {
    let site = Site::new();
    let _hubs = ["7", "8"].map(|id| site.hub(id));
    let mut nucleus = site.registered_nucleus("1");
    nucleus.feed(ROW);
    until("the first hub has a record", || site.commands_at(7) == 1);
    site.run("oper 1 REVIEWHUBID=9").exits(1, &["response 148"]);
    nucleus.feed(ROW.repeat(20_000));
    site.run("oper 1 REVIEWHUBID=8").succeeds();
    until("the second hub knows it", || site.json("oper 8 DCLIENT --json")["registered"] == 1);
    nucleus.feed(ROW).end_input().succeeds();
    let counts = [7, 8].map(|hub| site.commands_at(hub));
    assert!(counts[0] + counts[1] == 20_002 && counts[1] > 0, "{counts:?}");
}

#[test]
fn reports_are_started_stopped_reset_and_defined_while_the_hub_runs() {
    let site = Site::new();
    let mut hub = site.hub("7 --repository history");
    site.run("report 7 job-overview").exits(2, &["START=job-overview"]);
    site.write("new", "REPORT NAME=mine\nDISPLAY FILE");
    let mine = || super::total(&site.json("report 7 mine --format json"));
    for (command, counted) in
        [("START=mine --reports new", 1), ("STOP=MINE", 1), ("START=mine", 2), ("RESET=mine", 1)]
    {
        site.run(&format!("oper 7 {command}")).succeeds();
        site.log("CMD\nL3\n");
        assert_eq!(mine(), counted, "{command}");
    }
    let listed = site.json("oper 7 DREPORTS --json");
    assert_eq!(
        (&listed["reports"][0]["records"], &listed["reports"][3]["state"]),
        (&4.into(), &"defined".into())
    );
    hub.terminate();
    assert_eq!(super::total(&site.json("history view history mine --format json")), 3);
    let _hub = site.hub("7 --repository history");
    site.run("oper 7 START=mine").succeeds();
    assert_eq!(mine(), 0);
}

#[test]
fn a_local_nucleus_answers_for_its_own_reports() {
    let site = Site::new();
    let mut nucleus = site.serve("nucleus 1 --review local --interval 1 --repository history");
    nucleus.feed("CMD\nL3\nL3\n");
    until("it has counted", || site.commands_at(1) == 2);
    until("it has stored", || {
        super::total(&site.json("history view history summary-by-file --format json")) == 2
    });
    site.run("oper 1 RESET=summary-by-file").succeeds();
    assert_eq!(site.commands_at(1), 0);
}

#[test]
fn a_wrong_command_or_target_is_named() {
    let site = Site::new();
    let _targets = [site.hub("7"), site.serve("echo 8"), site.registered_nucleus("1")];
    for (arguments, code, phrase) in [
        ("7 DCLEINT=ALL", 2, "did you mean DCLIENT?"),
        ("7 DCLIENT=many", 2, "ALL, or a DBID"),
        ("7 STOP", 2, "takes a report's name"),
        ("7 START=nothing", 2, "there are summary-by-file"),
        ("7 REVIEWHUBID=8", 2, "this is a hub"),
        ("1 DCLIENT=ALL", 2, "its hub is 7"),
        ("8 DCLIENT=ALL", 1, "not a hub or a nucleus"),
        ("1 REVIEWHUBID=8", 1, "does not answer as a hub"),
        ("9 DNC", 1, "response 148"),
    ] {
        site.run(&format!("oper {arguments}")).exits(code, &[phrase]);
    }
}

#[test]
fn a_nucleus_does_not_log_to_a_target_that_is_no_hub() {
    let site = Site::new();
    let _echo = site.serve("echo 7");
    site.run("nucleus 1 --review 7").exits(1, &["no records sent", "does not answer as a hub"]);
}

#[test]
fn a_nucleus_that_was_forced_out_does_not_pass_for_its_successor() {
    let site = Site::new();
    let _hub = site.hub("7");
    let mut old = site.registered_nucleus("1");
    old.freeze();
    let mut new = site.serve("nucleus 1 --review 7 --force");
    new.feed("CMD\nL3\n");
    until("the new one logs", || site.commands_at(7) == 1);
    old.thaw();
    old.exits(1, &["FORCE"]);
    until("only the new one is connected", || site.entry().clients() == 1);
    assert_eq!(site.json("oper 7 DCLIENT --json")["clients"][0]["state"], "active");
}
