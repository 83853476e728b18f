//! The ID table as entries.

use std::fs::File;

use zerocopy::transmute;

use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::protocol::layout::LAYOUT_VERSION;
use crate::protocol::table::Table;
use crate::sys::region::{Access, Region};

/// The most entries that a table holds.
pub const MAX_TARGETS: usize = 4096;
pub const TABLE_BYTES: usize = Table::bytes(MAX_TARGETS);

#[derive(Debug)]
pub struct IdTable(Table);

impl IdTable {
    pub fn map(file: &File, access: Access) -> Result<Self> {
        // The version first: another one may have another size.
        match Table::new(Region::map(file, Table::bytes(0), Access::Read)?, 0).version() {
            Some(LAYOUT_VERSION) => {
                Ok(Self(Table::new(Region::map(file, TABLE_BYTES, access)?, MAX_TARGETS)))
            }
            Some(theirs) => Err(Error::Version { ours: LAYOUT_VERSION, theirs }),
            None => {
                Err(Error::Protocol("the ID table is damaged; restart svcd to rebuild it".into()))
            }
        }
    }

    /// Takes over zeroed memory.
    #[cfg(feature = "daemon")]
    pub fn format(file: &File) -> Result<Self> {
        let table = Table::new(Region::map(file, TABLE_BYTES, Access::ReadWrite)?, MAX_TARGETS);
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

    #[cfg(feature = "daemon")]
    pub fn write(&self, row: usize, entry: Entry) {
        self.0.write(row, &transmute!(entry));
    }
}
