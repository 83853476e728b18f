//! The figures as tables.

use std::collections::BTreeMap;

use crossmem::Address;
use crossmem::daemon::ClientRow;

use super::grid::{Column, Grid};
use super::state::State;
use crate::bytes;
use crate::watch::{HubFigures, TargetFigures};

const UNKNOWN: &str = "-";
const NAME_WIDTH: usize = 24;

pub fn targets(state: &State) -> Grid {
    const COLUMNS: [Column; 16] = [
        Column::figure("ID", 0),
        Column::text("JOB", 4),
        Column::figure("PID", 11),
        Column::text("STATE", 3),
        Column::figure("CLIENTS", 9),
        Column::figure("MSG/S", 1),
        Column::figure("B/S", 6),
        Column::figure("QUEUE", 2),
        Column::figure("OLDEST", 3),
        Column::figure("Q.MAX", 12),
        Column::figure("POOL", 5),
        Column::figure("P.MAX", 13),
        Column::figure("BYTES", 5),
        Column::figure("TIMEOUTS", 8),
        Column::figure("FAILED", 10),
        Column::figure("DROPS", 6),
    ];
    let row = |target: &TargetFigures| {
        let TargetFigures { entry, details, .. } = target;
        let earlier_bytes =
            state.before(target).map(|(before, seconds)| (before.details.bytes, seconds));
        let before = state.before(target).map(|(before, seconds)| (before.entry.messages, seconds));
        let condition = match target.hub {
            _ if entry.stale != 0 => "stale",
            _ if details.is_stalled != 0 => "stalled",
            Some(Err(_)) => "silent",
            _ => "active",
        };
        [
            member(target.address(), entry.nucid),
            entry.job.text(),
            entry.pid.to_string(),
            condition.into(),
            entry.clients.to_string(),
            shown_rate(rate(entry.messages, before)),
            shown_rate(rate(details.bytes, earlier_bytes)),
            format!("{}/{}", entry.elements_in_use, entry.elements),
            shown_age(details.oldest_ms),
            entry.peak_elements.to_string(),
            format!("{}/{}", entry.buffers_in_use, entry.buffers),
            entry.peak_buffers.to_string(),
            bytes::in_use(entry.bytes_in_use(), bytes::memory_limit(entry)),
            entry.timeouts.to_string(),
            details.failures.to_string(),
            target.hub_figures().map_or(UNKNOWN.into(), |hub| hub.dropped().to_string()),
        ]
    };
    Grid::new(&COLUMNS, state.targets().iter().map(row))
}

/// The busiest come first.
pub fn clients(state: &State, target: &TargetFigures) -> Grid {
    const COLUMNS: [Column; 8] = [
        Column::figure("PID", 0),
        Column::text("JOB", 3),
        Column::figure("UID", 7),
        Column::figure("MSG/S", 1),
        Column::figure("MESSAGES", 6),
        Column::figure("QUEUE", 2),
        Column::figure("BYTES", 4),
        Column::figure("TIMEOUTS", 5),
    ];
    let key = |client: &ClientRow| (client.lane.account, client.lane.pid);
    let before = state.before(target).map(|(before, seconds)| {
        let counts = before.clients.iter().map(|client| (key(client), client.messages));
        (BTreeMap::from_iter(counts), seconds)
    });
    let with_rate = |client| {
        let before = before.as_ref();
        let before =
            before.and_then(|(counts, seconds)| Some((*counts.get(&key(client))?, *seconds)));
        (client, rate(client.messages, before))
    };
    let mut clients = Vec::from_iter(target.clients.iter().map(with_rate));
    clients.sort_by(|one, other| other.1.unwrap_or(0.0).total_cmp(&one.1.unwrap_or(0.0)));
    let row = |(client, rate): (&ClientRow, _)| {
        [
            client.lane.pid.to_string(),
            client.lane.job.text(),
            client.lane.uid.to_string(),
            shown_rate(rate),
            client.messages.to_string(),
            client.elements_in_use.to_string(),
            (u64::from(client.bytes_in_use) + client.large_bytes).to_string(),
            client.timeouts.to_string(),
        ]
    };
    Grid::new(&COLUMNS, clients.into_iter().map(row))
}

/// `before` is the hub at the look before, with the seconds since.
pub fn nuclei(hub: &HubFigures, before: Option<(&HubFigures, f64)>) -> Grid {
    const COLUMNS: [Column; 5] = [
        Column::figure("DBID", 0),
        Column::text("STATE", 3),
        Column::figure("REC/S", 1),
        Column::figure("RECORDS", 4),
        Column::figure("DROPS", 2),
    ];
    let earlier = before.iter().flat_map(|&(before, seconds)| {
        let nuclei = before.nuclei.iter();
        nuclei.map(move |nucleus| ((nucleus.dbid, nucleus.nucid), (nucleus.log_records, seconds)))
    });
    let earlier = BTreeMap::from_iter(earlier);
    let rows = hub.nuclei.iter().map(|nucleus| {
        let before = earlier.get(&(nucleus.dbid, nucleus.nucid)).copied();
        [
            member(nucleus.dbid.into(), nucleus.nucid),
            nucleus.state.clone(),
            shown_rate(rate(nucleus.log_records, before)),
            nucleus.log_records.to_string(),
            nucleus.dropped.to_string(),
        ]
    });
    Grid::new(&COLUMNS, rows)
}

pub fn reports(hub: &HubFigures) -> Grid {
    const COLUMNS: [Column; 4] = [
        Column::text("REPORT", 0),
        Column::text("STATE", 2),
        Column::figure("RECORDS", 1),
        Column::text("TITLE", 3),
    ];
    let rows = hub.reports.iter().map(|report| {
        let records = report.records.unwrap_or(0).to_string();
        [report.name.clone(), report.state.clone(), records, report.title.clone()]
    });
    Grid::new(&COLUMNS, rows)
}

pub fn member(address: Address, nucid: u16) -> String {
    let letters = Vec::from_iter(address.to_string().chars());
    match letters.len().checked_sub(NAME_WIDTH + 1) {
        // The end of a name says the most.
        Some(excess) => String::from_iter(['…'].iter().chain(&letters[excess + 2..])),
        None if nucid == 0 => address.to_string(),
        None => format!("{address}-{nucid}"),
    }
}

fn shown_age(millis: u32) -> String {
    match millis {
        0 => UNKNOWN.into(),
        1..1000 => format!("{millis}ms"),
        _ => format!("{}s", millis / 1000),
    }
}

/// `None` without an earlier count, or if counting has begun anew.
fn rate(count: u64, before: Option<(u64, f64)>) -> Option<f64> {
    let (earlier, seconds) = before?;
    Some(count.checked_sub(earlier)? as f64 / seconds)
}

/// In at most five characters, so that the columns stay put.
fn shown_rate(rate: Option<f64>) -> String {
    let Some(rate) = rate else { return UNKNOWN.into() };
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    match units.into_iter().find(|&(size, _)| rate >= 0.9995 * size) {
        Some((size, unit)) if rate < 99.95 * size => format!("{:.1}{unit}", rate / size),
        Some((size, unit)) => format!("{:.0}{unit}", rate / size),
        None => format!("{rate:.0}"),
    }
}
