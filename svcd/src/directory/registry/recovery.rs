//! Taking over from an earlier svcd, and putting back what was deleted.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::Duration;

use crossmem::Result;
use crossmem::daemon::{Context, Entry, Fd, Life, Listener, Packets, Poller, failpoint};
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};

use super::{Listed, Registry, key, label};
use crate::directory::home::Home;
use crate::directory::names::Names;
use crate::directory::registration::{self, Registration};
use crate::lanes::Supervisor;
use crate::outlet::InFlight;

impl Registry {
    /// Takes over what an earlier svcd left: its table, and the targets that still listen.
    pub fn recover(
        home: Home,
        earlier_targets: Vec<Entry>,
        poller: Poller,
        in_flight: InFlight,
    ) -> Result<Self> {
        let mut registry = Self {
            home,
            poller,
            in_flight,
            targets: BTreeMap::new(),
            keys: BTreeMap::new(),
            names: Names::default(),
            last_serial: 0,
            free_rows: Vec::new(),
            next_tick: None,
            owes_sweep: false,
        };
        let listed = registry.home.table.entries();
        let mut unlisted = earlier_targets;
        unlisted.retain(|found| listed.iter().all(|(_, entry)| entry.token != found.token));
        for (row, entry) in listed {
            registry.recover_target(entry, Some(row))?;
        }
        for entry in unlisted {
            registry.recover_target(entry, None)?;
        }
        let listed = registry.targets.values().map(|target| &target.entry);
        registration::forget_all_but(&registry.home.paths, listed);
        registry.restore_registrations();
        failpoint("svcd.handover.connected");
        registry.home.advance_epoch()?;
        Ok(registry)
    }

    fn recover_target(&mut self, found: Entry, row: Option<usize>) -> Result<()> {
        let path = self.home.paths.target(&found);
        let registration @ Registration { mut entry, naming, .. } =
            Registration::recall(&self.home.paths, found);
        let supervisor = match (Packets::connect(&path), row) {
            (Ok(control), _) => {
                let credentials = getsockopt(&control, sockopt::PeerCredentials)
                    .context("identify a target with getsockopt(2)")?;
                (entry.pid, entry.uid) = (credentials.pid() as u32, credentials.uid());
                // Before Linux 6.5 the socket alone shows a death, until the handover.
                let pidfd = getsockopt(&control, sockopt::PeerPidfd).ok().map(Fd::new);
                let control = self.in_flight.outlet(control);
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
            // What svcd is short of, or may not do, says nothing of the target.
            (Err(error), _) if is_own_fault(&error) => {
                return Err(error).context(format!(
                    "reach target {} with socket(2) and connect(2)",
                    label(&entry, &naming)
                ));
            }
            (Err(_), Some(row)) if entry.is_proxy() || entry.is_named() => {
                let _ = std::fs::remove_file(path);
                self.home.table.write(row, Entry::default());
                return Ok(());
            }
            (Err(_), _) => None,
        };
        let is_free = !self.targets.contains_key(&key(&entry));
        match row.or_else(|| self.free_row().filter(|_| is_free && supervisor.is_some())) {
            Some(row) => self.insert(Registration { entry, ..registration }, row, supervisor),
            None => {
                supervisor
                    .into_iter()
                    .for_each(|supervisor| supervisor.end(Life::ForcedOut, &self.poller));
                let _ = std::fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Removes the sockets of targets that died before they could register.
    pub fn sweep_sockets(&mut self) {
        if !std::mem::take(&mut self.owes_sweep) {
            return;
        }
        for found in self.home.paths.list_targets().unwrap_or_default() {
            let (holder, path) = (self.targets.get(&key(&found)), self.home.paths.target(&found));
            if holder.is_none_or(|holder| holder.entry.token != found.token)
                && Listener::is_abandoned(&path)
            {
                let _ = std::fs::remove_file(path);
            }
        }
    }

    /// Puts back whatever has been deleted underneath. True if svcd's own files had been.
    pub fn restore(&mut self) -> Result<bool> {
        if self.home.is_intact() {
            self.restore_registrations();
            return self.restore_target_sockets().map(|()| false);
        }
        tracing::warn!("the ID table or the runtime folder was deleted; restoring it");
        self.home.restore()?;
        self.restore_registrations();
        self.next_tick = Some(Duration::ZERO);
        self.refresh();
        for supervisor in self.targets.values_mut().filter_map(|target| target.supervisor.as_mut())
        {
            supervisor.adopt(self.home.epoch()?);
        }
        Ok(true)
    }

    fn restore_registrations(&self) {
        self.targets.values().for_each(|target| target.registration().restore(&self.home.paths));
    }

    /// The next svcd would take a target without its socket for one that has ended.
    fn restore_target_sockets(&mut self) -> Result<()> {
        for Listed { entry, supervisor, .. } in self.targets.values_mut() {
            if let Some(supervisor) = supervisor
                && supervisor.has_lost_socket(&self.home.paths.target(entry))
            {
                tracing::warn!(
                    "the socket of target {} was deleted; restoring it",
                    supervisor.label
                );
                supervisor.adopt(self.home.epoch()?);
                self.next_tick = Some(Duration::ZERO);
            }
        }
        Ok(())
    }
}

fn is_own_fault(error: &std::io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(
        errno,
        Some(
            Errno::EMFILE
                | Errno::ENFILE
                | Errno::ENOMEM
                | Errno::ENOBUFS
                | Errno::EPERM
                | Errno::ENOSYS
        )
    )
}
