//! The targets that svcd knows. The ID table in shared memory is a copy of this.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crossmem::daemon::{
    Context, Denial, Entry, LaneInfo, Life, Listener, MAX_TARGETS, Message, Packets, Poller,
    SupervisedPool, failpoint, file_holding,
};
use crossmem::zerocopy::IntoBytes;
use crossmem::{Absence, Force, Result};
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;

use super::home::Home;
use super::rules;
use crate::connections::deny;
use crate::lanes::Supervisor;
use crate::lanes::tick_interval;
use crate::token::Serial;

/// ID and NUCID.
type Key = (u16, u16);

#[derive(Debug)]
struct Listed {
    entry: Entry,
    row: usize,
    /// `None` for a stale entry.
    supervisor: Option<Supervisor>,
    next_tick: Duration,
}

#[derive(Debug)]
pub struct Registry {
    pub home: Home,
    pub poller: Poller,
    targets: BTreeMap<Key, Listed>,
    keys: BTreeMap<Serial, Key>,
    last_serial: Serial,
}

impl Registry {
    /// Takes over what an earlier svcd left: its table, and the targets that still listen.
    pub fn recover(home: Home, earlier_targets: Vec<Entry>, poller: Poller) -> Result<Self> {
        let mut registry =
            Self { home, poller, targets: BTreeMap::new(), keys: BTreeMap::new(), last_serial: 0 };
        let listed = registry.home.table.entries();
        let mut unlisted = earlier_targets;
        unlisted.retain(|found| listed.iter().all(|(_, entry)| entry.token != found.token));
        for (row, entry) in listed {
            registry.recover_target(entry, Some(row))?;
        }
        for entry in unlisted {
            registry.recover_target(entry, None)?;
        }
        failpoint("svcd.handover.connected");
        registry.home.advance_epoch()?;
        Ok(registry)
    }

    fn recover_target(&mut self, mut entry: Entry, row: Option<usize>) -> Result<()> {
        let path = self.home.paths.target(&entry);
        let supervisor = match (Packets::connect(&path), row) {
            (Ok(control), _) => {
                let credentials =
                    getsockopt(&control, sockopt::PeerCredentials).context("identify a target")?;
                (entry.pid, entry.uid) = (credentials.pid() as u32, credentials.uid());
                // Before Linux 6.5 the socket alone shows a death, until the handover.
                let pidfd = getsockopt(&control, sockopt::PeerPidfd).ok();
                let mut supervisor =
                    Supervisor::new(self.next_serial(), control, pidfd, None, &self.poller)?;
                supervisor.adopt(self.home.epoch()?);
                Some(supervisor)
            }
            (Err(error), Some(row)) if error.kind() == ErrorKind::NotFound => {
                // It ended normally while no svcd ran.
                self.home.table.write(row, Entry::default());
                return Ok(());
            }
            // What svcd is short of says nothing of the target.
            (Err(error), _) if is_shortage(&error) => {
                return Err(error).context(format!("reach target {}", label(&entry)));
            }
            (Err(_), Some(row)) if entry.is_proxy() => {
                let _ = std::fs::remove_file(path);
                self.home.table.write(row, Entry::default());
                return Ok(());
            }
            (Err(_), _) => None,
        };
        let is_free = !self.targets.contains_key(&(entry.id, entry.nucid));
        match row.or_else(|| self.free_row().filter(|_| is_free && supervisor.is_some())) {
            Some(row) => self.insert(entry, row, supervisor),
            None => {
                supervisor
                    .into_iter()
                    .for_each(|supervisor| supervisor.end(Life::ForcedOut, &self.poller));
                let _ = std::fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Enters a target or turns it down, and answers it.
    pub fn register(&mut self, entry: Entry, force: Force, socket: Packets, pidfd: OwnedFd) {
        self.sweep_sockets(&entry);
        let key = (entry.id, entry.nucid);
        let (row, pool, epoch) = match self.prepare(&entry, force) {
            Ok(prepared) => prepared,
            Err(denial) => return deny(&socket, denial),
        };
        let supervisor = match Supervisor::new(
            self.next_serial(),
            socket,
            Some(pidfd),
            Some(pool),
            &self.poller,
        ) {
            Ok(supervisor) => supervisor,
            Err(error) => {
                return tracing::error!("cannot supervise target {}: {error}", label(&entry));
            }
        };
        failpoint("svcd.register.made_pool");
        if let Some(rival) = self.targets.remove(&key) {
            self.force_out(rival);
            failpoint("svcd.force.ousted");
        }
        if !entry.is_proxy() {
            self.drop_proxies(entry.id);
        }
        tracing::info!(
            "target {} is active: job {}, pid {}",
            label(&entry),
            entry.job.text(),
            entry.pid
        );
        self.insert(entry, row, Some(supervisor));
        failpoint("svcd.register.entered");
        self.targets[&key]
            .supervisor
            .iter()
            .for_each(|supervisor| supervisor.welcome(entry, epoch.as_fd()));
    }

    fn prepare(
        &mut self,
        entry: &Entry,
        force: Force,
    ) -> Result<(usize, SupervisedPool, OwnedFd), Denial> {
        let holders: Vec<Entry> =
            self.members(entry.id).iter().map(|key| self.targets[key].entry).collect();
        rules::admit(entry, force, &holders, geteuid().as_raw())?;
        let row = self
            .targets
            .get(&(entry.id, entry.nucid))
            .map(|rival| rival.row)
            .or_else(|| self.free_row());
        let row = row.ok_or_else(|| {
            Denial::Failed(format!("the ID table is full, with {MAX_TARGETS} entries"))
        })?;
        Ok((row, SupervisedPool::create(entry)?, self.home.epoch()?))
    }

    fn drop_proxies(&mut self, id: u16) {
        for key in self.members(id) {
            if self.targets[&key].entry.is_proxy()
                && let Some(proxy) = self.targets.remove(&key)
            {
                let row = proxy.row;
                self.force_out(proxy);
                self.home.table.write(row, Entry::default());
            }
        }
    }

    fn force_out(&mut self, rival: Listed) {
        if let Some(supervisor) = rival.supervisor {
            tracing::warn!("target {} is forced out: pid {}", label(&rival.entry), rival.entry.pid);
            self.keys.remove(&supervisor.serial);
            let has_board = supervisor.is_complete();
            failpoint("svcd.force.decided");
            supervisor.end(Life::ForcedOut, &self.poller);
            if !has_board && let Err(error) = self.home.advance_epoch() {
                tracing::error!("{error}");
            }
        }
        // Last: without its socket, the next svcd could not find a rival that was never told.
        let _ = std::fs::remove_file(self.home.paths.target(&rival.entry));
    }

    /// Removes the sockets of targets that died before they could register.
    fn sweep_sockets(&self, newcomer: &Entry) {
        for found in self.home.paths.list_targets().unwrap_or_default() {
            let holder = self.targets.get(&(found.id, found.nucid));
            let path = self.home.paths.target(&found);
            if found.token != newcomer.token
                && holder.is_none_or(|holder| holder.entry.token != found.token)
                && Listener::is_abandoned(&path)
            {
                let _ = std::fs::remove_file(path);
            }
        }
    }

    /// The target that a client of `id` reaches. `None` while it has yet to hand over.
    pub fn route(
        &mut self,
        id: u16,
        nucid: Option<u16>,
        is_remote: bool,
    ) -> Result<Option<Key>, Denial> {
        let life =
            |target: &Listed| target.supervisor.as_ref().map_or(Life::Dead, Supervisor::life);
        let members =
            self.members(id).into_iter().filter(|key| nucid.is_none_or(|nucid| nucid == key.1));
        let members = members.map(|key| (key, &self.targets[&key]));
        let visible = members.filter(|(_, target)| !is_remote || rules::is_offered(&target.entry));
        let best = visible.min_by_key(|(_, target)| {
            rules::preference(&target.entry, life(target) == Life::Active)
        });
        let (key, target) = best.ok_or(Denial::Absent(Absence::NotRegistered))?;
        match life(target) {
            Life::Active => {
                let supervisor = target.supervisor.as_ref();
                if let Some(why) = supervisor.and_then(Supervisor::obstacle) {
                    return Err(Denial::Failed(why.into()));
                }
                Ok(supervisor.is_some_and(Supervisor::is_complete).then_some(key))
            }
            Life::Ending => Err(Denial::Absent(Absence::Ending)),
            Life::Ended | Life::Dead | Life::ForcedOut => Err(Denial::Absent(Absence::Gone)),
        }
    }

    pub fn attach(
        &mut self,
        key: Key,
        socket: &Packets,
        info: LaneInfo,
        pidfd: OwnedFd,
    ) -> Result<(), Denial> {
        let Some(Listed { entry, supervisor: Some(supervisor), .. }) = self.targets.get_mut(&key)
        else {
            return Err(Denial::Absent(Absence::Gone));
        };
        let is_owner = rules::may_operate(info.uid, entry, geteuid().as_raw());
        let may_operate = (is_owner && info.may_operate != 0).into();
        supervisor.attach(entry, socket, LaneInfo { may_operate, ..info }, pidfd, &self.poller)?;
        entry.clients = supervisor.clients();
        Ok(())
    }

    pub fn show_queue(&mut self, key: Key, socket: &Packets, uid: u32) -> Result<(), Denial> {
        let Some(Listed { entry, supervisor: Some(supervisor), .. }) = self.targets.get_mut(&key)
        else {
            return Err(Denial::Absent(Absence::Gone));
        };
        if !rules::may_operate(uid, entry, geteuid().as_raw()) {
            let why = format!("only user {} or svcd's can see this queue", entry.uid);
            return Err(Denial::NotPermitted(why));
        }
        let file = file_holding(supervisor.queue().as_bytes())?;
        Ok(socket.send(&Message::Queue, &[file.as_fd()]).context("pass on the queue")?)
    }

    /// Lists every target, and the clients of those whose queue user `uid` may see.
    pub fn show_census(&mut self, socket: &Packets, uid: u32) -> Result<()> {
        self.refresh();
        let (mut entries, mut clients, own_uid) = (Vec::new(), Vec::new(), geteuid().as_raw());
        for Listed { entry, supervisor, .. } in self.targets.values() {
            entries.push(*entry);
            if let Some(supervisor) = supervisor
                && rules::may_operate(uid, entry, own_uid)
            {
                clients.extend(supervisor.client_rows(entry));
            }
        }
        let files = [file_holding(entries.as_bytes())?, file_holding(clients.as_bytes())?];
        socket
            .send(&Message::Census, &files.each_ref().map(AsFd::as_fd))
            .context("pass on a census")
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
        ticks.min()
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

    /// Puts back whatever has been deleted underneath. True if svcd's own files had been.
    pub fn restore(&mut self) -> Result<bool> {
        if self.home.is_intact() {
            return self.restore_target_sockets().map(|()| false);
        }
        tracing::warn!("the ID table or the runtime folder was deleted; restoring it");
        self.home.restore()?;
        self.refresh();
        for supervisor in self.targets.values_mut().filter_map(|target| target.supervisor.as_mut())
        {
            supervisor.adopt(self.home.epoch()?);
        }
        Ok(true)
    }

    /// The next svcd would take a target without its socket for one that has ended.
    fn restore_target_sockets(&mut self) -> Result<()> {
        for Listed { entry, supervisor, .. } in self.targets.values_mut() {
            if let Some(supervisor) = supervisor
                && supervisor.has_lost_socket(&self.home.paths.target(entry))
            {
                tracing::warn!("the socket of target {} was deleted; restoring it", label(entry));
                supervisor.adopt(self.home.epoch()?);
            }
        }
        Ok(())
    }

    /// The entries with this ID. Each is checked first, as its end may not have been heard yet.
    fn members(&mut self, id: u16) -> Vec<Key> {
        let mut keys: Vec<Key> =
            self.targets.range((id, 0)..=(id, u16::MAX)).map(|(&key, _)| key).collect();
        keys.retain(|&key| self.check(key));
        keys
    }

    /// Hears a target out, and retires it if it has ended. False if its entry is gone.
    fn check(&mut self, key: Key) -> bool {
        let Some(target) = self.targets.get_mut(&key) else { return false };
        target
            .supervisor
            .iter_mut()
            .for_each(|supervisor| supervisor.serve_socket(&mut target.entry, &self.poller));
        let Some(mut supervisor) =
            target.supervisor.take_if(|supervisor| supervisor.life().is_over())
        else {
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
        if life == Life::Ended || target.entry.is_proxy() {
            tracing::info!("target {} has ended", label(&target.entry));
            let _ = std::fs::remove_file(path);
            failpoint("svcd.end.clearing_row");
            self.home.table.write(target.row, Entry::default());
            self.targets.remove(&key);
            return false;
        }
        tracing::warn!(
            "target {} ended abnormally; its entry stays until FORCE",
            label(&target.entry)
        );
        target.entry = Entry { stale: 1, ..target.entry.unused() };
        self.home.table.write(target.row, target.entry);
        true
    }

    fn insert(&mut self, entry: Entry, row: usize, supervisor: Option<Supervisor>) {
        let key = (entry.id, entry.nucid);
        let entry = Entry { stale: supervisor.is_none().into(), ..entry.unused() };
        self.keys.extend(supervisor.as_ref().map(|supervisor| (supervisor.serial, key)));
        self.home.table.write(row, entry);
        self.targets.insert(key, Listed { entry, row, supervisor, next_tick: Duration::ZERO });
    }

    fn free_row(&self) -> Option<usize> {
        let mut taken = vec![false; MAX_TARGETS];
        self.targets.values().for_each(|target| taken[target.row] = true);
        taken.iter().position(|taken| !taken)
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
        }
    }
}

fn is_shortage(error: &std::io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM | Errno::ENOBUFS))
}

fn label(entry: &Entry) -> String {
    match entry.nucid {
        0 => entry.id.to_string(),
        nucid => format!("{} (NUCID {nucid})", entry.id),
    }
}
