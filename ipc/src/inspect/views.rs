//! Asking svcd for the ID table, and for a target's queue.

use zerocopy::FromBytes;

use super::id_table::IdTable;
use super::target_info::TargetInfo;
use crate::abi::{Element, Message};
use crate::control::{Svc, descriptors, unexpected_answer};
use crate::error::{Context, Result};
use crate::sys::{Access, Fd, read_all};

impl Svc {
    /// Reads the ID table, ordered by ID and NUCID.
    pub fn targets(&self) -> Result<Vec<TargetInfo>> {
        let (answer, fds) = self.ask(&self.connect()?, &Message::List, &[], 0)?;
        let (Message::Table, [table]) = (answer, descriptors(fds)?) else {
            return Err(unexpected_answer());
        };
        let mut entries: Vec<_> =
            IdTable::map(&table, Access::Read)?.entries().map(|row| row.1).collect();
        entries.sort_by_key(|entry| (entry.id, entry.nucid));
        Ok(entries.into_iter().map(TargetInfo).collect())
    }

    /// The elements that a target's clients have in use, each client's in their order.
    /// This works while the target is stopped. Only its own user and svcd's may look.
    pub fn queue(&self, id: u16, nucid: Option<u16>) -> Result<Vec<Element>> {
        let (answer, fds) = self.ask(&self.connect()?, &Message::ShowQueue(id, nucid), &[], id)?;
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
