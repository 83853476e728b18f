//! What scripts rely on: exit codes, JSON keys, signals, and the demo.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::fixture::{Site, message, until};

#[test]
fn call_prints_exactly_the_reply() {
    let site = Site::new();
    let _echo = site.serve("echo 7");
    for len in [0, 5, 65_536] {
        let mut call = site.run("call 7");
        call.feed(message(1, len)).end_input().succeeds();
        assert!(call.output() == message(1, len), "{len} bytes");
    }
}

#[test]
fn ids_has_the_documented_keys() {
    let site = Site::new();
    assert!(site.ids().is_empty());
    let echo = site.serve("echo 7 --nc 30 --nab 5 --nucid 4 --job mirror");
    let client = site.client();
    let _loan = client.loan(5000).unwrap();
    let row = json!({
        "id": 7, "name": null, "member": false, "nucid": 4, "job": "mirror", "pid": echo.pid(), "state": "active", "local": true,
        "nc": 30, "nab": 5, "cqes_in_use": 1, "buffers_in_use": 2, "clients": 1, "timeouts": 0,
        "top_client": std::process::id(), "node": null, "type": null,
        "elastic": false, "max_message": 20480, "memory_limit": null, "bytes_in_use": 8192,
    });
    assert_eq!(site.ids(), [row]);
    assert!(site.run("ids").succeeds().contains("mirror"));
}

#[test]
fn wrong_usage_exits_with_2() {
    let site = Site::new();
    let _hub = site.serve("hub 7");
    for arguments in [
        "",
        "nonsense",
        "echo",
        "echo 0",
        "echo 65536",
        "echo 8 --nc 19",
        "echo 8 --nab 0",
        "echo 8 --ct 0",
        "echo 8 --nab 1 --lu 4097",
        "echo 8 --force=maybe",
        "ids --svc 0",
        "call 7 --timeout soon",
        "nucleus 8 --review 8",
        "report 7 no-such-report",
        "report 7 summary-by-file --format xml",
    ] {
        let mut command = site.run(arguments);
        command.exits(2, &[]);
        assert!(command.output().is_empty() && !command.log().is_empty(), "{arguments}");
    }
    assert_eq!(site.ids().len(), 1);
}

#[test]
fn a_failure_exits_with_1_and_names_its_response() {
    let mut site = Site::without_svcd();
    site.run("ids").exits(1, &["response 213", "crossmem svcd"]);
    site.start_svcd();
    site.run("call 7").end_input().exits(1, &["response 148"]);
    site.run("report 7 summary-by-file").exits(1, &["response 148"]);
    site.run("nucleus 1 --review 7 --input absent.csv").exits(1, &["absent.csv"]);
    let (echo, _hub) = (site.serve("echo 7 --lu 100"), site.serve("hub 8"));
    site.run("call 7").feed([0; 101]).end_input().exits(1, &["response 152"]);
    site.run("call 8").feed("hello").end_input().exits(1, &["response 22"]);
    site.run("report 7 summary-by-file").exits(1, &["hub"]);
    echo.freeze();
    site.run("call 7 --timeout 0.05").end_input().exits(1, &["timed out"]);
}

#[test]
fn servers_end_normally_on_a_signal() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut site = Site::new();
        for command in ["echo 7", "echo 7 --wait spin", "hub 7"] {
            let mut server = site.serve(command);
            server.signal(signal);
            assert_eq!(server.succeeds(), "");
            assert!(site.ids().is_empty(), "{command} left its entry");
        }
        let table = site.table_file();
        site.svcd().signal(signal);
        site.svcd().succeeds();
        assert!(!table.exists() && !site.socket_file().exists());
    }
}

#[test]
fn two_folders_and_two_svc_numbers_share_nothing() {
    let (site, other) = (Site::new(), Site::new());
    let _echo = site.serve("echo 7");
    assert!(other.ids().is_empty());
    site.run("ids --svc 250").exits(1, &["response 213"]);
}

/// The processes whose runtime folder lies in the site's `TMPDIR`, other than the site's own.
fn demo_processes(site: &Site) -> Vec<PathBuf> {
    let wanted = format!("CROSSMEM_DIR={}/crossmem-", site.root().display());
    let processes = fs::read_dir("/proc").unwrap().flatten().map(|process| process.path());
    let is_child_of_demo = |process: &PathBuf| {
        fs::read_link(process.join("cwd")).is_ok_and(|folder| folder == site.root())
            && fs::read(process.join("environ"))
                .is_ok_and(|variables| String::from_utf8_lossy(&variables).contains(&wanted))
    };
    processes.filter(is_child_of_demo).collect()
}

fn demo_table(site: &Site) -> PathBuf {
    let mut table = None;
    until("the demo has an ID table", || {
        let folders = demo_processes(site).into_iter().map(|process| process.join("fd"));
        let open = folders.filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
        let mut files = open.filter_map(|fd| fs::read_link(fd.path()).ok());
        table = files.find(|file| file.starts_with("/dev/shm"));
        table.is_some()
    });
    table.unwrap()
}

fn assert_demo_left_nothing(site: &Site, table: PathBuf) {
    assert_eq!(demo_processes(site), [] as [PathBuf; 0]);
    assert!(!table.exists());
    let mut files = fs::read_dir(site.root()).unwrap().flatten();
    assert!(!files.any(|file| file.path().is_dir()));
}

#[test]
fn the_demo_runs_and_leaves_nothing_behind() {
    let site = Site::without_svcd();
    let mut demo = site.run("demo --records 1000");
    let table = demo_table(&site);
    let output = demo.succeeds();
    for phrase in ["CUSTOMERS", "2000 records", "ADAM93", "response 254"] {
        assert!(output.contains(phrase), "no {phrase:?} in {output}");
    }
    assert_demo_left_nothing(&site, table);
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let site = Site::without_svcd();
    let mut demo = site.run("demo --records 1000");
    let table = demo_table(&site);
    demo.signal(Signal::SIGINT);
    demo.exits(130, &[]);
    assert_demo_left_nothing(&site, table);
}
