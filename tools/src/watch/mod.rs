//! The figures that `top` and `metrics` show. Taking them never waits long for anyone.

mod hub;
mod query;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossmem::daemon::{Census, ClientRow, Details, Entry};
use crossmem::{Address, Svc, TopicInfo};
pub use hub::{Exported, HubFigures};
#[cfg(test)]
pub use hub::{Nucleus, ReportState};
use query::Query;

const SVCD_PATIENCE: Duration = Duration::from_secs(2);
/// For all hubs together.
const HUB_PATIENCE: Duration = Duration::from_secs(1);

/// An installation at one moment.
#[derive(Debug)]
pub struct Snapshot {
    pub taken: Instant,
    /// In the order of their [keys](TargetFigures::key).
    pub targets: Vec<TargetFigures>,
    /// Ordered by name.
    pub topics: Vec<TopicInfo>,
}

#[derive(Debug)]
pub struct TargetFigures {
    pub entry: Entry,
    pub details: Details,
    /// Empty for a target that this user may not operate.
    pub clients: Vec<ClientRow>,
    /// `None` unless the target is a live hub.
    pub hub: Option<Result<HubFigures>>,
}

/// It stays the same when a target restarts, unless that is a member.
pub type Key = (Address, u16, u64);

impl TargetFigures {
    pub fn address(&self) -> Address {
        self.details.naming.name().map_or(self.entry.id.into(), Into::into)
    }

    pub fn key(&self) -> Key {
        let run = if self.details.naming.is_member() { self.entry.token } else { 0 };
        (self.address(), self.entry.nucid, run)
    }

    /// For a hub that has answered.
    pub fn hub_figures(&self) -> Option<&HubFigures> {
        self.hub.as_ref()?.as_ref().ok()
    }
}

/// A report whose content is wanted.
#[derive(Clone, Debug, PartialEq)]
pub struct OpenReport {
    /// The token of its hub's entry.
    pub hub: u64,
    pub name: String,
}

pub struct Watcher {
    svc: Svc,
    census: Query<(Census, Instant)>,
    /// By token.
    hubs: BTreeMap<u64, Query<HubFigures>>,
    /// Whether to ask for the figures that reports export.
    pub exports: bool,
}

impl Watcher {
    pub fn new(svc: &Svc) -> Self {
        Self { svc: svc.clone(), census: Query::default(), hubs: BTreeMap::new(), exports: false }
    }

    pub fn look(&mut self, open: Option<&OpenReport>) -> Result<Snapshot> {
        let svc = self.svc.clone();
        self.census.start(move || Ok((Census::take(&svc)?, Instant::now())));
        let answer = self.census.wait(Instant::now() + SVCD_PATIENCE);
        let (census, taken) = answer.unwrap_or_else(|| Err(silence("svcd")))?;
        let mut clients = BTreeMap::<u64, Vec<ClientRow>>::new();
        for client in census.clients {
            clients.entry(client.target).or_default().push(client);
        }
        let figures = |entry: Entry| TargetFigures {
            entry,
            details: census.details.get(&entry.token).copied().unwrap_or_default(),
            clients: clients.remove(&entry.token).unwrap_or_default(),
            hub: None,
        };
        let mut targets = Vec::from_iter(census.targets.into_iter().map(figures));
        // A name may have gone between svcd's two answers.
        targets.retain(|target| target.address() != Address::Id(0));
        targets.sort_by_cached_key(TargetFigures::key);
        self.ask_hubs(&targets, open);
        let deadline = Instant::now() + HUB_PATIENCE;
        for target in &mut targets {
            let hub = self.hubs.get_mut(&target.entry.token);
            target.hub =
                hub.map(|hub| hub.wait(deadline).unwrap_or_else(|| Err(silence("the hub"))));
        }
        Ok(Snapshot { taken, targets, topics: census.topics })
    }

    /// Any other target would take a question for a request of its own.
    fn ask_hubs(&mut self, targets: &[TargetFigures], open: Option<&OpenReport>) {
        let is_hub = |entry: Entry| entry.kind == crossmem_engine::hub::KIND && entry.stale == 0;
        let mut earlier = std::mem::take(&mut self.hubs);
        for target in targets.iter().filter(|target| is_hub(target.entry)) {
            let (token, hub) = (target.entry.token, (target.address(), target.entry.nucid));
            let report = open.filter(|open| open.hub == token).map(|open| open.name.clone());
            let (svc, mut query) =
                (self.svc.clone().on_demand(false), earlier.remove(&token).unwrap_or_default());
            let exports = self.exports;
            query.start(move || HubFigures::ask(&svc, hub, report, exports));
            self.hubs.insert(token, query);
        }
    }
}

fn silence(who: &str) -> anyhow::Error {
    anyhow!("{who} does not answer; check whether it is stopped")
}

/// A hub with a client, a nucleus and a report, then a stale target. Counts grow with `second`.
#[cfg(test)]
pub fn example(start: Instant, second: u64, job: &str) -> Snapshot {
    use crossmem::daemon::{LaneInfo, Name};

    let job = Name::new(job).unwrap();
    let entry = Entry { job, elements: 200, buffers: 16, ..Entry::default() };
    let row = |file: u8, sum: u8| serde_json::json!([{"Text": format!("file {file}{}", ".".repeat(99))}, {"Integer": sum}]);
    let report = serde_json::json!({
        "name": "by-file", "title": "", "omitted": 0, "columns": ["RB", "SUM(IOS)"],
        "rows": [row(12, 4), row(13, 5)],
    });
    let hub = TargetFigures {
        entry: Entry {
            token: 1,
            id: 202,
            pid: 41,
            clients: 1,
            messages: 2_500_000 * second,
            elements_in_use: 12,
            peak_elements: 150,
            buffers_in_use: 2,
            peak_buffers: 9,
            timeouts: 3,
            ..entry
        },
        details: Details { bytes: (3 << 20) * second, oldest_ms: 40, ..Details::default() },
        clients: vec![ClientRow {
            messages: 1500 * second,
            lane: LaneInfo { pid: 4242, job, ..LaneInfo::default() },
            ..ClientRow::default()
        }],
        hub: Some(Ok(HubFigures {
            nuclei: vec![Nucleus {
                dbid: 1,
                nucid: 0,
                state: "active".into(),
                log_records: 70 * second,
                dropped: 5,
            }],
            reports: vec![ReportState {
                name: "by-file".into(),
                title: "Files".into(),
                state: "running".into(),
                records: Some(9),
            }],
            command_log_lost: None,
            opened: Some(("by-file".into(), Ok(serde_json::from_value(report).unwrap()))),
            exported: Vec::new(),
        })),
    };
    let entry = Entry { token: 3, id: 300, stale: 1, ..entry };
    let stale =
        TargetFigures { entry, details: Details::default(), clients: Vec::new(), hub: None };
    Snapshot {
        taken: start + Duration::from_secs(second),
        targets: vec![hub, stale],
        topics: Vec::new(),
    }
}
