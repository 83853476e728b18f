//! What a hub knows of each nucleus.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use crossmem::Peer;

use super::client_list::{ClientList, Key, Listed, State};
use crate::monitor::Monitor;
use crate::wire::{CheckIn, Orders, new_run};

/// Beyond this many, those that have ended are forgotten, and further ones are not listed.
const MAX_CLIENTS: usize = 16_384;

const MAX_RUNS: usize = 8;

/// A nucleus on another node checks in every second. Its process here is only the gateway.
const REMOTE_SILENCE: Duration = Duration::from_secs(7);

#[derive(Debug, Default)]
struct Client {
    records: u64,
    last_active: Option<SystemTime>,
    /// Of its latest runs, and of all before those.
    dropped_by_run: Vec<(u64, u64)>,
    dropped_earlier: u64,
    /// With the process that sent it.
    last_check_in: Option<(CheckIn, u32)>,
    is_registered: bool,
    /// When it last checked in, if it is on another node.
    heard_from_afar: Option<Instant>,
    is_stopped: bool,
}

impl Client {
    fn dropped(&self) -> u64 {
        self.dropped_by_run.iter().fold(self.dropped_earlier, |sum, run| sum.saturating_add(run.1))
    }

    fn check_in(&mut self, check_in: CheckIn, sender: &Peer) {
        match self.dropped_by_run.iter_mut().find(|run| run.0 == check_in.run) {
            // Each comes by a connection of its own, so an older one can come later.
            Some(run) => run.1 = run.1.max(check_in.dropped),
            None => self.dropped_by_run.push((check_in.run, check_in.dropped)),
        }
        if self.dropped_by_run.len() > MAX_RUNS {
            self.dropped_earlier =
                self.dropped_earlier.saturating_add(self.dropped_by_run.remove(0).1);
        }
        let is_same_run = self.last_check_in.is_some_and(|last| last.0.run == check_in.run);
        // One that has been forced out must not pass for its successor.
        if is_same_run || !self.is_registered || (check_in.has_entry && !check_in.is_leaving) {
            (self.last_check_in, self.is_registered) =
                (Some((check_in, sender.pid())), !check_in.is_leaving);
            self.heard_from_afar = sender.is_remote().then(Instant::now);
            self.is_stopped &= is_same_run;
        }
    }

    fn listed(&self, key: Key, monitor: &Monitor) -> Listed {
        let has_no_pid = |(check_in, pid): (CheckIn, u32)| pid == 0 && check_in.has_entry;
        Listed {
            key,
            state: match self.last_check_in {
                None => State::Unregistered,
                Some(_) if !self.is_registered => State::Ended,
                Some(_) if self.is_stopped => State::Stopped,
                Some(_) => State::Active,
            },
            is_in_doubt: self.heard_from_afar.is_none()
                && self.last_check_in.is_some_and(has_no_pid),
            last_active: self.last_active,
            reports: monitor.count_reports(key.0),
            buffers: monitor.buffers(Some(key.0)),
            records: self.records,
            dropped: self.dropped(),
        }
    }
}

#[derive(Debug)]
pub struct Clients {
    all: BTreeMap<Key, Client>,
    /// The sender of the latest records, and how many of them it has yet to be credited with.
    streak: (Key, u64),
    run: u64,
    /// Changes with the orders.
    generation: u64,
}

impl Clients {
    pub fn new() -> Self {
        Self { all: BTreeMap::new(), streak: ((0, 0), 0), run: new_run(), generation: 1 }
    }

    #[inline(always)]
    pub fn count(&mut self, key: Key, now: SystemTime) {
        if self.streak.0 != key {
            self.credit(now);
            self.streak.0 = key;
        }
        self.streak.1 += 1;
    }

    /// Call after each batch of records.
    pub fn credit(&mut self, now: SystemTime) {
        let records = std::mem::take(&mut self.streak.1);
        if let Some(client) = (records > 0).then(|| self.entry(self.streak.0)).flatten() {
            (client.records, client.last_active) = (client.records + records, Some(now));
        }
    }

    fn entry(&mut self, key: Key) -> Option<&mut Client> {
        let has_room = self.all.len() < MAX_CLIENTS || self.all.contains_key(&key);
        has_room.then(|| self.all.entry(key).or_default())
    }

    pub fn check_in(&mut self, check_in: CheckIn, sender: &Peer, monitor: &Monitor) -> Orders {
        if self.all.len() == MAX_CLIENTS {
            self.all.retain(|_, client| client.is_registered);
        }
        let is_stopped = self.entry((check_in.dbid, check_in.nucid)).is_some_and(|client| {
            client.check_in(check_in, sender);
            client.is_stopped
        });
        Orders {
            hub_run: self.run,
            generation: self.generation,
            is_stopped,
            is_remote: sender.is_remote(),
            own_buffers: monitor.buffers(Some(check_in.dbid)),
            any_buffers: monitor.buffers(None),
            filter: monitor.filter(),
        }
    }

    /// Takes note of the nuclei that have died.
    pub fn call_roll(&mut self, connected: &[Peer]) {
        let mut pids = Vec::from_iter(connected.iter().map(Peer::pid));
        pids.sort_unstable();
        for client in self.all.values_mut() {
            client.is_registered &= match client.heard_from_afar {
                Some(heard) => heard.elapsed() < REMOTE_SILENCE,
                None => {
                    client.last_check_in.is_some_and(|last| pids.binary_search(&last.1).is_ok())
                }
            };
        }
    }

    pub fn change_orders(&mut self) {
        self.generation += 1;
    }

    /// Those that have yet to take up the newest orders, and will.
    pub fn list_stragglers(&self, monitor: &Monitor) -> ClientList {
        ClientList(self.stragglers().map(|(&key, client)| client.listed(key, monitor)).collect())
    }

    /// Those of them that must be told. One on another node looks for itself, and its DBID
    /// may be another target's here.
    pub fn local_stragglers(&self) -> Vec<Key> {
        self.stragglers()
            .filter(|(_, client)| client.heard_from_afar.is_none())
            .map(|(&key, _)| key)
            .collect()
    }

    fn stragglers(&self) -> impl Iterator<Item = (&Key, &Client)> {
        let lags = |last: (CheckIn, u32)| last.0.has_entry && last.0.follows != self.generation;
        self.all.iter().filter(move |(_, client)| {
            client.is_registered && client.last_check_in.is_some_and(lags)
        })
    }

    /// Gives how many are registered of database `dbid`, or of any.
    pub fn set_stopped(&mut self, dbid: Option<u16>, is_stopped: bool) -> usize {
        self.change_orders();
        let chosen = self
            .all
            .iter_mut()
            .filter(|(key, client)| client.is_registered && dbid.is_none_or(|dbid| dbid == key.0));
        chosen.map(|(_, client)| client.is_stopped = is_stopped).count()
    }

    pub fn list(&self, only: Option<u16>, monitor: &Monitor) -> ClientList {
        let chosen = self.all.iter().filter(|(key, _)| only.is_none_or(|dbid| dbid == key.0));
        ClientList(chosen.map(|(&key, client)| client.listed(key, monitor)).collect())
    }
}
