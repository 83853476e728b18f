//! A hub's nuclei at one moment, and how DCLIENT shows them.

use std::collections::BTreeSet;
use std::time::SystemTime;

use crossmem::Svc;
use serde_json::json;

use crate::record::{Buffers, Value};
use crate::report::{Cell, Report};
use crate::wire::Response;

const MESSAGE_ID: &str = "REXH13";

/// DBID and NUCID.
pub type Key = (u16, u16);

#[derive(Clone, Copy, Debug)]
pub enum State {
    Unregistered,
    Ended,
    Stopped,
    Active,
}

#[derive(Debug)]
pub struct Listed {
    pub key: Key,
    pub state: State,
    /// svcd is in another PID namespace, so its process cannot be told from others.
    pub is_in_doubt: bool,
    pub last_active: Option<SystemTime>,
    /// Those for all databases, and those for this one.
    pub reports: [usize; 2],
    pub buffers: Buffers,
    pub records: u64,
    pub dropped: u64,
}

impl Listed {
    fn is_registered(&self) -> bool {
        matches!(self.state, State::Stopped | State::Active)
    }

    fn state(&self) -> &'static str {
        match self.state {
            State::Unregistered => "unregistered",
            State::Ended => "ended",
            State::Stopped => "stopped",
            State::Active => "active",
        }
    }
}

#[derive(Debug)]
pub struct ClientList(pub Vec<Listed>);

impl ClientList {
    /// Settles the doubts by the ID table. It may wait for svcd.
    pub fn confirmed(mut self, svc: &Svc) -> Self {
        let mut doubted = self.0.iter_mut().filter(|one| one.is_in_doubt).peekable();
        if let Some(Ok(targets)) = doubted.peek().map(|_| svc.targets()) {
            let live = targets.iter().filter(|target| !target.is_stale());
            let live = BTreeSet::from_iter(live.map(|target| (target.id(), target.nucid())));
            doubted.filter(|one| !live.contains(&one.key)).for_each(|one| one.state = State::Ended);
        }
        self
    }

    pub fn count_registered(&self) -> usize {
        self.0.iter().filter(|client| client.is_registered()).count()
    }

    pub fn show(&self) -> Response {
        let (mut rows, mut objects, mut cluster) = (Vec::new(), Vec::new(), None);
        for client in &self.0 {
            let Listed {
                key: (dbid, nucid), reports: [for_all, for_this], records, dropped, ..
            } = *client;
            let (reports, buffers) =
                (format!("{for_all:02}/{for_this:02}"), client.buffers.to_string());
            let time = client.last_active.map(|time| Value::Time(time).to_string());
            let clock = time.as_ref().and_then(|time| time.get(11..19)).unwrap_or("--:--:--");
            let row = |texts: [&str; 5], counts: [Cell; 3]| {
                texts.map(Cell::from).into_iter().chain(counts).collect()
            };
            let (id, counts) =
                (format!("{dbid:05}"), [records.into(), dropped.into(), client.state().into()]);
            if nucid == 0 {
                rows.push(row([&id, "00000", clock, &reports, &buffers], counts));
            } else {
                if cluster.replace(dbid) != Some(dbid) {
                    rows.push(row([&id, "", "", &reports, &buffers], [const { Cell::Empty }; 3]));
                }
                let nucid = format!("{nucid:05}");
                rows.push(row([&format!("{id}-{nucid}"), &nucid, clock, "", ""], counts));
            }
            objects.push(json!({
                "dbid": dbid, "nucid": nucid, "last_active": time, "reports_for_all": for_all,
                "reports_for_this": for_this, "buffers": buffers, "log_records": records,
                "dropped": dropped, "state": client.state(),
            }));
        }
        let columns =
            ["Dbid", "Nucid", "Last-act", "Rpts", "Buffers", "Log-records", "Dropped", "State"];
        let (table, registered) =
            (Report::table(&columns, rows).to_table(), self.count_registered());
        Response {
            text: format!(
                "Registered clients: {registered}\n{table}{MESSAGE_ID} End of the clients\n"
            ),
            json: json!({ "message_id": MESSAGE_ID, "registered": registered, "clients": objects }),
        }
    }
}
