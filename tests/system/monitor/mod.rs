//! The command monitor: nuclei, a hub, its operator, and what it stores.

mod agreement;
mod decks;
mod following;
mod library;
mod operator;
mod postgres;
mod reports;
mod sql;
mod storage;

use serde_json::Value;

use crate::fixture::{Process, Site, until};

impl Site {
    /// A hub that answers. One that has only registered has yet to open its files.
    #[track_caller]
    fn hub(&self, arguments: &str) -> Process {
        let hub = self.serve(&format!("hub {arguments}"));
        until("the hub is active", || hub.log().contains("is active"));
        hub
    }

    /// Logs `trace` as database 1 to hub 7.
    #[track_caller]
    fn log(&self, trace: &str) {
        self.run("nucleus 1 --review 7").feed(trace).end_input().succeeds();
    }

    /// A nucleus on standard input that hub 7 knows.
    #[track_caller]
    fn registered_nucleus(&self, arguments: &str) -> Process {
        let registered = || self.json("oper 7 DCLIENT=ALL --json")["registered"].as_u64();
        let before = registered();
        let mut nucleus = self.serve(&format!("nucleus {arguments} --review 7"));
        until("the nucleus has checked in", || registered() > before);
        nucleus.feed("CMD,FILE,RSP\n");
        nucleus
    }

    /// What hub `id` has counted.
    #[track_caller]
    fn commands_at(&self, id: u16) -> u64 {
        total(&self.json(&format!("report {id} summary-by-file --format json")))
    }
}

fn total(rows: &Value) -> u64 {
    rows.as_array().unwrap().iter().map(|row| row["SUM(COMMANDS)"].as_u64().unwrap()).sum()
}
