//! Asking svcd for the ID table, and for a target's queue.

use std::collections::BTreeMap;

use zerocopy::FromBytes;

use super::id_table::IdTable;
use super::target_info::TargetInfo;
use crate::abi::{Abilities, Details, Element, Entry, Message};
use crate::control::{Svc, descriptors, greet, unexpected_answer};
use crate::error::{Context, Result};
use crate::sys::{Access, Fd, read_all};

impl Svc {
    /// Reads the ID table, ordered by ID and NUCID, and then by name.
    pub fn targets(&self) -> Result<Vec<TargetInfo>> {
        let (answer, fds) = self.ask(&self.connect()?, &Message::List, &[], 0)?;
        let (Message::Table, [table]) = (answer, descriptors(fds)?) else {
            return Err(unexpected_answer());
        };
        let entries =
            Vec::from_iter(IdTable::map(&table, Access::Read)?.entries().map(|row| row.1));
        let details = if entries.is_empty() { BTreeMap::new() } else { self.details()? };
        let info = |entry: Entry| {
            TargetInfo(entry, details.get(&entry.token).copied().unwrap_or_default())
        };
        // A name may have gone between the two questions.
        let mut targets = Vec::from_iter(
            entries
                .into_iter()
                .map(info)
                .filter(|target| target.id() != 0 || target.name().is_some()),
        );
        targets.sort_by_cached_key(|target| {
            (target.name().map(str::to_owned), target.id(), target.nucid(), target.pid())
        });
        Ok(targets)
    }

    /// By token. An older svcd has none.
    pub(crate) fn details(&self) -> Result<BTreeMap<u64, Details>> {
        match self.ask(&self.connect()?, &Message::ShowDetails, &[], 0) {
            Ok((Message::Details, fds)) => {
                let [file] = descriptors(fds)?;
                Ok(read_list(file)?
                    .into_iter()
                    .map(|details: Details| (details.token, details))
                    .collect())
            }
            Ok(_) => Err(unexpected_answer()),
            Err(error) if greet(self)?.cover(Abilities::NAMES) => Err(error),
            Err(_) => Ok(BTreeMap::new()),
        }
    }

    /// The elements that a target's clients have in use, each client's in their order.
    /// This works while the target is stopped. Only its own user and svcd's may look.
    pub fn queue(&self, id: u16, nucid: Option<u16>) -> Result<Vec<Element>> {
        self.read_queue(&Message::ShowQueue(id, nucid), id)
    }

    /// Like [`Self::queue`], for one of [`Self::targets`].
    pub fn queue_of(&self, target: &TargetInfo) -> Result<Vec<Element>> {
        match target.name() {
            None => self.queue(target.id(), Some(target.nucid())),
            name => self
                .read_queue(&Message::ShowQueueOf(target.0.token), 0)
                .map_err(|error| error.of_name(name)),
        }
    }

    fn read_queue(&self, request: &Message, id: u16) -> Result<Vec<Element>> {
        let (answer, fds) = self.ask(&self.connect()?, request, &[], id)?;
        let (Message::Queue, [file]) = (answer, descriptors(fds)?) else {
            return Err(unexpected_answer());
        };
        read_list(file)
    }
}

/// Reads the rows that svcd has put in a file.
pub fn read_list<T: FromBytes>(file: Fd) -> Result<Vec<T>> {
    let bytes = read_all(file).context("read svcd's answer")?;
    let rows = bytes.chunks(size_of::<T>()).map(T::read_from_bytes);
    rows.map(|row| row.map_err(|_| unexpected_answer())).collect()
}
