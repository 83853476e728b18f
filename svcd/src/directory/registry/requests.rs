//! What clients and tools ask: the way to a target, and its figures.

use std::os::fd::AsFd;
use std::time::Duration;

use crossmem::daemon::{
    Context, Denial, Details, Fd, LaneInfo, Life, Message, Naming, Packets, file_holding,
};
use crossmem::zerocopy::IntoBytes;
use crossmem::{Absence, Result};
use nix::unistd::geteuid;

use super::{Key, Listed, Registry};
use crate::directory::rules;
use crate::lanes::Supervisor;

impl Registry {
    pub fn show_members(&mut self, naming: &Naming, socket: &Packets) -> Result<()> {
        self.holders(naming);
        let file = file_holding(self.reachable(naming).as_bytes())?;
        socket.send(&Message::Found, &[file.as_fd()]).context("pass on a name's members")
    }

    pub fn show_details(&self, socket: &Packets, now: Duration) -> Result<()> {
        let details = |Listed { entry, naming, message_type, supervisor, .. }: &Listed| Details {
            token: entry.token,
            naming: *naming,
            message_type: *message_type,
            ..supervisor.as_ref().map(|supervisor| supervisor.details(now)).unwrap_or_default()
        };
        let file = file_holding(Vec::from_iter(self.targets.values().map(details)).as_bytes())?;
        socket.send(&Message::Details, &[file.as_fd()]).context("pass on the targets' details")
    }

    /// The named target with this token, if it takes clients.
    pub fn route_to(&mut self, token: u64, is_remote: bool) -> Result<Key, Denial> {
        let key = (0, 0, token);
        let supervisor = self.check(key).then(|| self.targets[&key].supervisor.as_ref()).flatten();
        let is_open = supervisor.is_some_and(|own| own.is_complete() && own.life() == Life::Active);
        if is_open && is_remote && !rules::is_offered(&self.targets[&key].entry) {
            return Err(Denial::Absent(Absence::NotRegistered));
        }
        is_open.then_some(key).ok_or(Denial::Absent(Absence::Gone))
    }

    /// The process of a target with this ID that has yet to hand over.
    pub fn silent_process(&self, id: u16) -> Option<u32> {
        let mut members =
            self.targets.range((id, 0, 0)..=(id, u16::MAX, 0)).map(|(_, target)| target);
        members
            .find(|target| target.supervisor.as_ref().is_some_and(|own| !own.is_complete()))
            .map(|target| target.entry.pid)
    }

    /// The target that a client of `id` reaches. `None` while it has yet to hand over.
    pub fn route(
        &mut self,
        id: u16,
        nucid: Option<u16>,
        is_remote: bool,
    ) -> Result<Option<Key>, Denial> {
        if id == 0 {
            return Err(Denial::Absent(Absence::NotRegistered));
        }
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
        pidfd: Fd,
    ) -> Result<(), Denial> {
        let Some(Listed { entry, supervisor: Some(supervisor), .. }) = self.targets.get_mut(&key)
        else {
            return Err(Denial::Absent(Absence::Gone));
        };
        let is_owner = rules::may_operate(info.uid, entry, geteuid().as_raw());
        let may_operate = (is_owner && info.may_operate != 0).into();
        supervisor.attach(entry, socket, LaneInfo { may_operate, ..info }, pidfd, &self.poller)?;
        entry.clients = supervisor.clients();
        self.next_tick = Some(Duration::ZERO);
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
}
