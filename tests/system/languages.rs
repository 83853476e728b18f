//! Rust, C and Python call each other, and log to one hub.

use std::process::Command;

use crossmem::{Client, Target};
use crossmem_engine::nucleus::Nucleus;
use crossmem_engine::record;
use serde_json::Value;

use crate::fixture::*;

const HUB: u16 = 202;

fn rust_target(cue: &mut Cue) {
    let target = Target::register(cue.hear()).unwrap();
    loop {
        let request = target.receive().unwrap();
        let loud = request.to_ascii_uppercase();
        request.reply(&loud).unwrap();
    }
}

fn rust_client(site: &Site, id: u16, text: &str, dbid: u16) -> String {
    let client = Client::options(id).svc(&site.svc).connect().unwrap();
    let reply = client.call_timeout(text.as_bytes(), PATIENCE).unwrap();
    let mut nucleus =
        Nucleus::options(dbid).svc(&site.svc).hub(HUB).lossless(true).start().unwrap();
    nucleus.log(record::Command::new().set_code(*b"L3").set_file(1));
    assert!(nucleus.flush(PATIENCE).unwrap());
    format!("{}\n", String::from_utf8_lossy(&reply))
}

#[test]
fn each_language_calls_each_and_logs_to_one_hub() {
    let site = Site::new();
    let _hub = site.serve(&format!("hub {HUB}"));
    let c_peer = CLibrary::install(&site).compile("examples/peer.c");
    let c = |arguments: &[&str]| {
        let mut command = Command::new(&c_peer);
        command.args(arguments);
        site.spawn(command)
    };
    let python = |arguments: &[&str]| site.spawn(python::peer(arguments));
    let mut targets = [site.actor(rust_target), c(&["target", "2"]), python(&["target", "3"])];
    targets[0].tell(1);
    until("all have registered", || site.svc.targets().unwrap().len() == 4);

    for id in 1..=3_u16 {
        // Long enough to need a buffer.
        let text = format!("to target {id}, ").repeat(20);
        let [target, hub, in_c, in_python] = [id, HUB, 20 + id, 30 + id].map(|id| id.to_string());
        let replies = [
            rust_client(&site, id, &text, 10 + id),
            c(&["call", &target, &text, &in_c, &hub]).succeeds(),
            python(&["call", &target, &text, &in_python, &hub]).succeeds(),
        ];
        assert_eq!(replies, [(); 3].map(|()| text.to_ascii_uppercase() + "\n"), "target {id}");
    }

    let nuclei = site.run(&format!("oper {HUB} DCLIENT=ALL --json")).succeeds();
    let nuclei: Value = serde_json::from_str(&nuclei).unwrap();
    let records =
        |nucleus: &Value| ["dbid", "log_records"].map(|key| nucleus[key].as_u64().unwrap());
    let records: Vec<_> = nuclei["clients"].as_array().unwrap().iter().map(records).collect();
    assert_eq!(records, [11, 12, 13, 21, 22, 23, 31, 32, 33].map(|dbid| [dbid, 1]));
    targets[1..].iter_mut().for_each(Process::terminate);
}
