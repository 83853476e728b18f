//! The ID table as entries.

use std::os::fd::AsFd;

use zerocopy::transmute;

use crate::abi::{Entry, Table, VERSION};
use crate::error::{Error, Result};
use crate::sys::{Access, Region};

pub type Rows = Table<{ size_of::<Entry>() / 8 }>;

/// The most entries that a table holds.
pub const MAX_TARGETS: usize = 4096;
/// The size of its file.
pub const TABLE_BYTES: usize = Rows::bytes(MAX_TARGETS);

/// A mapping of the table.
#[derive(Debug)]
pub struct IdTable(Rows);

impl IdTable {
    /// Refuses a table of another version.
    pub fn map(file: impl AsFd, access: Access) -> Result<Self> {
        // The version first: another one may have another size.
        match Rows::new(Region::map(&file, Rows::bytes(0), Access::Read)?, 0).version() {
            Some(VERSION) => {
                Ok(Self(Rows::new(Region::map(&file, TABLE_BYTES, access)?, MAX_TARGETS)))
            }
            Some(theirs) => Err(Error::Version { ours: VERSION, theirs }),
            None => {
                Err(Error::Protocol("the ID table is damaged; restart svcd to rebuild it".into()))
            }
        }
    }

    /// Takes over zeroed memory.
    pub fn format(file: impl AsFd) -> Result<Self> {
        let table = Rows::new(Region::map(&file, TABLE_BYTES, Access::ReadWrite)?, MAX_TARGETS);
        table.sign();
        Ok(Self(table))
    }

    /// Each entry with its row.
    pub fn entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        let read = |row| -> Entry {
            loop {
                if let Some(words) = self.0.read(row) {
                    return transmute!(words);
                }
            }
        };
        (0..self.0.rows_in_use())
            .map(move |row| (row, read(row)))
            .filter(|(_, entry)| entry.token != 0)
    }

    /// For svcd alone.
    pub fn write(&self, row: usize, entry: Entry) {
        self.0.write(row, &transmute!(entry));
    }
}
