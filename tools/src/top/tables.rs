//! The figures as tables.

use std::collections::BTreeMap;

use crossmem::daemon::ClientRow;
use crossmem::{Address, SubscriberInfo, TopicInfo};

use super::grid::{Column, Grid};
use super::state::State;
use crate::watch::{HubFigures, TargetFigures};
use crate::{bytes, topics};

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

pub fn topics(state: &State) -> Grid {
    const COLUMNS: [Column; 9] = [
        Column::text("TOPIC", 0),
        Column::figure("PUBS", 7),
        Column::figure("SUBS", 6),
        Column::figure("MSG/S", 1),
        Column::figure("B/S", 5),
        Column::figure("MEMORY", 8),
        Column::figure("LAG", 2),
        Column::figure("MISSED", 3),
        Column::text("SLOWEST", 4),
    ];
    let row = |topic: &TopicInfo| {
        let rate_of = |count: fn(&TopicInfo) -> u64| {
            shown_rate(rate(
                count(topic),
                state.topic_before(topic).map(|(before, seconds)| (count(before), seconds)),
            ))
        };
        [
            member(Address::Name(topic.name().into()), 0),
            topic.publishers().count().to_string(),
            topic.subscribers().count().to_string(),
            rate_of(TopicInfo::messages),
            rate_of(TopicInfo::bytes),
            bytes::short(topic.memory()),
            topics::largest_lag(topic).to_string(),
            topics::missed(topic).to_string(),
            topics::slowest(topic),
        ]
    };
    Grid::new(&COLUMNS, state.topics().iter().map(row))
}

/// The slowest come first.
pub fn subscribers(state: &State, topic: &TopicInfo) -> Grid {
    const COLUMNS: [Column; 7] = [
        Column::figure("PID", 0),
        Column::text("JOB", 3),
        Column::text("READS", 5),
        Column::figure("MSG/S", 4),
        Column::figure("RECEIVED", 6),
        Column::figure("LAG", 1),
        Column::figure("MISSED", 2),
    ];
    let earlier = state.topic_before(topic).into_iter().flat_map(|(before, seconds)| {
        before.subscribers().map(move |one| (one.id(), (one.received(), seconds)))
    });
    let (earlier, mut subscribers) =
        (BTreeMap::from_iter(earlier), Vec::from_iter(topic.subscribers()));
    subscribers.sort_by_key(|one| std::cmp::Reverse(topics::slowness(one)));
    let row = |one: SubscriberInfo<'_>| {
        [
            one.pid().to_string(),
            one.job(),
            if one.is_latest() { "latest" } else { "all" }.into(),
            shown_rate(rate(one.received(), earlier.get(&one.id()).copied())),
            one.received().to_string(),
            one.lag().to_string(),
            one.missed().to_string(),
        ]
    };
    Grid::new(&COLUMNS, subscribers.into_iter().map(row))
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
