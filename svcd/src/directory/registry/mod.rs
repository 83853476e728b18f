//! The targets that svcd knows. The ID table in shared memory is a copy of this.

mod recovery;
mod requests;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Duration;

use crossmem::daemon::{
    Denial, Entry, Fd, Life, MAX_TARGETS, MessageType, Naming, Packets, Poller, Roster,
    SupervisedPool, failpoint,
};
use crossmem::{Force, Result};
use nix::unistd::geteuid;

use super::home::Home;
use super::names::Names;
use super::registration::{self, Registration};
use super::rules;
use crate::connections::deny;
use crate::lanes::{Supervisor, tick_interval};
use crate::outlet::InFlight;
use crate::token::Serial;

/// ID and NUCID, or for a named target its token.
pub type Key = (u16, u16, u64);

fn key(entry: &Entry) -> Key {
    if entry.is_named() { (0, 0, entry.token) } else { (entry.id, entry.nucid, 0) }
}

/// Few enough that the rows in use stay near the start of the table, which is all that readers read.
const ROWS_PER_SEARCH: usize = 64;

#[derive(Debug)]
struct Listed {
    entry: Entry,
    naming: Naming,
    message_type: MessageType,
    row: usize,
    /// `None` for a stale entry.
    supervisor: Option<Supervisor>,
    next_tick: Duration,
}

impl Listed {
    fn registration(&self) -> Registration {
        Registration { entry: self.entry, naming: self.naming, message_type: self.message_type }
    }
}

#[derive(Debug)]
pub struct Registry {
    pub home: Home,
    pub poller: Poller,
    pub in_flight: InFlight,
    targets: BTreeMap<Key, Listed>,
    keys: BTreeMap<Serial, Key>,
    names: Names,
    last_serial: Serial,
    /// Some rows that were free when they were last looked for, the lowest last.
    free_rows: Vec<usize>,
    /// No target is due for a look before this.
    next_tick: Option<Duration>,
    /// Whether a target has registered since the last look for abandoned sockets.
    owes_sweep: bool,
}

impl Registry {
    /// Enters a target or turns it down, and answers it.
    pub fn register(
        &mut self,
        registration: Registration,
        force: Force,
        socket: Packets,
        pidfd: Fd,
    ) {
        self.owes_sweep = true;
        let Registration { entry, naming, message_type } = registration;
        let key = key(&entry);
        let (row, pool, epoch, rivals) = match self.prepare(&registration, force) {
            Ok(prepared) => prepared,
            Err(denial) => return deny(&socket, denial),
        };
        pool.set_message_type(message_type);
        let supervisor = match Supervisor::new(
            self.next_serial(),
            self.in_flight.outlet(socket),
            Some(pidfd),
            Some(pool),
            &self.poller,
        ) {
            Ok(supervisor) => supervisor,
            Err(error) => {
                registration::forget(&self.home.paths, &entry);
                return tracing::error!(
                    "cannot supervise target {}: {error}",
                    label(&entry, &naming)
                );
            }
        };
        failpoint("svcd.register.made_pool");
        for rival in rivals {
            self.force_out(rival, Some(row));
            failpoint("svcd.force.ousted");
        }
        if !entry.is_proxy() && !entry.is_named() {
            self.drop_proxies(entry.id);
        }
        tracing::info!(
            "target {} is active: job {}, pid {}",
            label(&entry, &naming),
            entry.job.text(),
            entry.pid
        );
        self.insert(registration, row, Some(supervisor));
        self.announce_members(&naming);
        failpoint("svcd.register.entered");
        self.targets[&key]
            .supervisor
            .iter()
            .for_each(|supervisor| supervisor.welcome(entry, epoch.as_fd()));
    }

    /// Also gives the targets that must go.
    fn prepare(
        &mut self,
        registration @ Registration { entry, naming, .. }: &Registration,
        force: Force,
    ) -> Result<(usize, SupervisedPool, Fd, Vec<Key>), Denial> {
        let (own_key, own_uid) = (key(entry), geteuid().as_raw());
        let rivals = match (entry.is_named(), naming.name()) {
            (true, Some(_)) if !self.targets.contains_key(&own_key) => {
                let holders = self.holders(naming).into_iter().map(|key| &self.targets[&key]);
                let holders = Vec::from_iter(holders.map(|holder| (holder.entry, holder.naming)));
                rules::admit_to_name((entry, naming), force, &holders, own_uid)?
                    .iter()
                    .map(key)
                    .collect()
            }
            (false, None) => {
                let holders = Vec::from_iter(
                    self.members(entry.id).iter().map(|key| self.targets[key].entry),
                );
                rules::admit(entry, force, &holders, own_uid)?;
                Vec::from_iter(self.targets.contains_key(&own_key).then_some(own_key))
            }
            _ => {
                return Err(Denial::Failed(
                    "a target needs an ID from 1 to 65535, or else a name".into(),
                ));
            }
        };
        let row = rivals.first().map(|rival| self.targets[rival].row).or_else(|| self.free_row());
        let row = row.ok_or_else(|| {
            Denial::Failed(format!("the ID table is full, with {MAX_TARGETS} entries"))
        })?;
        let (pool, epoch) = (SupervisedPool::create(entry)?, self.home.epoch()?);
        match registration.save(&self.home.paths) {
            // A handover tells the next svcd everything but the name.
            Err(error) if !entry.is_named() => tracing::warn!("{error}"),
            saved => saved?,
        }
        Ok((row, pool, epoch, rivals))
    }

    fn drop_proxies(&mut self, id: u16) {
        for key in self.members(id) {
            if self.targets[&key].entry.is_proxy() {
                self.force_out(key, None);
            }
        }
    }

    /// Its row is cleared, unless that is the one which its successor takes.
    fn force_out(&mut self, key: Key, successors_row: Option<usize>) {
        let Some(Listed { entry, naming, supervisor, row, .. }) = self.targets.remove(&key) else {
            return;
        };
        if let Some(supervisor) = supervisor {
            tracing::warn!("target {} is forced out: pid {}", supervisor.label, entry.pid);
            self.keys.remove(&supervisor.serial);
            let has_board = supervisor.is_complete();
            failpoint("svcd.force.decided");
            supervisor.end(Life::ForcedOut, &self.poller);
            if !has_board && let Err(error) = self.home.advance_epoch() {
                tracing::error!("{error}");
            }
        }
        // Last: without its socket, the next svcd could not find a rival that was never told.
        let _ = std::fs::remove_file(self.home.paths.target(&entry));
        if successors_row != Some(row) {
            self.home.table.write(row, Entry::default());
        }
        self.forget(&entry, &naming);
    }

    fn forget(&mut self, entry: &Entry, naming: &Naming) {
        registration::forget(&self.home.paths, entry);
        if entry.is_named() {
            self.names.remove(naming, entry.token);
            self.announce_members(naming);
        }
    }

    /// The live holders of a name.
    fn holders(&mut self, naming: &Naming) -> Vec<Key> {
        let keys = self.names.holders(naming).into_iter().map(|token| (0, 0, token));
        keys.filter(|&key| self.check(key)).collect()
    }

    /// The tokens of those that can be attached to.
    fn reachable(&self, naming: &Naming) -> Vec<u64> {
        let mut tokens = self.names.holders(naming);
        tokens.retain(|&token| {
            self.targets[&(0, 0, token)].supervisor.as_ref().is_some_and(Supervisor::is_complete)
        });
        tokens
    }

    fn announce_members(&self, naming: &Naming) {
        let tokens = self.reachable(naming);
        let roster = Roster::of(tokens.iter().copied());
        let supervisors =
            tokens.into_iter().filter_map(|token| self.targets[&(0, 0, token)].supervisor.as_ref());
        supervisors
            .filter_map(|supervisor| supervisor.pool.as_ref())
            .for_each(|pool| pool.set_roster(roster.with_stalled(pool.roster().is_stalled())));
    }

    pub fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// Call when a target's socket or pidfd has an event.
    pub fn serve_target(&mut self, serial: Serial) {
        if let Some(&key) = self.keys.get(&serial) {
            self.check(key);
        }
    }

    pub fn client_gone(&mut self, serial: Serial, account: u32) {
        if let Some(target) = self.keys.get(&serial).and_then(|key| self.targets.get_mut(key))
            && let Some(supervisor) = &mut target.supervisor
        {
            supervisor.client_gone(account, &self.poller);
            target.entry.clients = supervisor.clients();
        }
    }

    /// Looks at the lanes of each target that is due. Gives the time of the next look.
    pub fn tick(&mut self, now: Duration) -> Option<Duration> {
        if self.next_tick.is_none_or(|next| now < next) {
            return self.next_tick;
        }
        let ticks = self.targets.values_mut().filter_map(|target| {
            let supervisor = target
                .supervisor
                .as_mut()
                .filter(|supervisor| supervisor.needs_ticks() && supervisor.is_complete())?;
            if now >= target.next_tick {
                target.next_tick = now + tick_interval(target.entry.timeout());
                supervisor.tick(&mut target.entry, now, &self.poller);
                self.home.table.write(target.row, target.entry);
            }
            Some(target.next_tick)
        });
        self.next_tick = ticks.min();
        self.next_tick
    }

    /// Brings every row of the table up to date.
    pub fn refresh(&mut self) {
        for key in self.targets.keys().copied().collect::<Vec<_>>() {
            self.check(key);
        }
        for target in self.targets.values_mut() {
            target
                .supervisor
                .iter_mut()
                .for_each(|supervisor| supervisor.take_stock(&mut target.entry, &self.poller));
            self.home.table.write(target.row, target.entry);
        }
    }

    /// The entries with this ID. Each is checked first, as its end may not have been heard yet.
    fn members(&mut self, id: u16) -> Vec<Key> {
        let mut keys: Vec<Key> =
            self.targets.range((id, 0, 0)..=(id, u16::MAX, 0)).map(|(&key, _)| key).collect();
        keys.retain(|&key| self.check(key));
        keys
    }

    /// Hears a target out, and retires it if it has ended. False if its entry is gone.
    fn check(&mut self, key: Key) -> bool {
        let Some(target) = self.targets.get_mut(&key) else { return false };
        let Some(supervisor) = &mut target.supervisor else { return true };
        let (was_complete, naming) = (supervisor.is_complete(), target.naming);
        supervisor.serve_socket(&mut target.entry, &self.poller);
        let has_handed_over = supervisor.is_complete() && !was_complete;
        if let Some(pool) = supervisor.pool.as_ref().filter(|_| has_handed_over) {
            target.message_type = pool.message_type();
            target.registration().restore(&self.home.paths);
        }
        let Some(mut supervisor) =
            target.supervisor.take_if(|supervisor| supervisor.life().is_over())
        else {
            if has_handed_over {
                self.next_tick = Some(Duration::ZERO);
                self.announce_members(&naming);
            }
            return true;
        };
        let path = self.home.paths.target(&target.entry);
        // Until both have the board, only the removal of its socket tells of a normal end.
        let life = match supervisor.life() {
            Life::Dead if !path.exists() => Life::Ended,
            life => life,
        };
        self.keys.remove(&supervisor.serial);
        supervisor.count_messages(&mut target.entry);
        supervisor.end(life, &self.poller);
        failpoint("svcd.death.told_clients");
        if life == Life::Ended || target.entry.is_proxy() || target.entry.is_named() {
            let how =
                if life == Life::Ended || target.entry.is_proxy() { "" } else { " abnormally" };
            tracing::info!("target {} has ended{how}", label(&target.entry, &naming));
            let _ = std::fs::remove_file(path);
            failpoint("svcd.end.clearing_row");
            self.home.table.write(target.row, Entry::default());
            let entry = target.entry;
            self.targets.remove(&key);
            self.forget(&entry, &naming);
            return false;
        }
        tracing::warn!(
            "target {} ended abnormally; its entry stays until FORCE",
            label(&target.entry, &target.naming)
        );
        target.entry = Entry { stale: 1, ..target.entry.unused() };
        self.home.table.write(target.row, target.entry);
        true
    }

    fn insert(
        &mut self,
        Registration { entry, naming, message_type }: Registration,
        row: usize,
        mut supervisor: Option<Supervisor>,
    ) {
        let key = key(&entry);
        supervisor.iter_mut().for_each(|supervisor| supervisor.label = label(&entry, &naming));
        self.names.add(&naming, entry.token);
        self.free_rows.pop_if(|&mut free| free == row);
        let entry = Entry { stale: supervisor.is_none().into(), ..entry.unused() };
        self.keys.extend(supervisor.as_ref().map(|supervisor| (supervisor.serial, key)));
        self.home.table.write(row, entry);
        self.targets.insert(
            key,
            Listed { entry, naming, message_type, row, supervisor, next_tick: Duration::ZERO },
        );
    }

    fn free_row(&mut self) -> Option<usize> {
        if self.free_rows.is_empty() {
            let mut taken = vec![false; MAX_TARGETS];
            self.targets.values().for_each(|target| taken[target.row] = true);
            self.free_rows
                .extend((0..MAX_TARGETS).filter(|&row| !taken[row]).take(ROWS_PER_SEARCH));
            self.free_rows.reverse();
        }
        self.free_rows.last().copied()
    }

    fn next_serial(&mut self) -> Serial {
        self.last_serial = self.last_serial.wrapping_add(1);
        self.last_serial
    }
}

impl Drop for Registry {
    /// The table goes with svcd, and so do the sockets that mark its stale entries.
    fn drop(&mut self) {
        for target in self.targets.values().filter(|target| target.supervisor.is_none()) {
            let _ = std::fs::remove_file(self.home.paths.target(&target.entry));
            registration::forget(&self.home.paths, &target.entry);
        }
    }
}

fn label(entry: &Entry, naming: &Naming) -> String {
    match (naming.name(), entry.nucid) {
        (Some(name), _) => format!("{name:?}"),
        (None, 0) => entry.id.to_string(),
        (None, nucid) => format!("{} (NUCID {nucid})", entry.id),
    }
}
