//! The ID table's object in POSIX shared memory.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use crossmem::daemon::{
    Access, Context, Entry, Fd, IdTable, TABLE_BYTES, failpoint, reopen_read_only,
};
use crossmem::{Error, Result};
use nix::fcntl::{OFlag, posix_fallocate};
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::stat::Mode;
use shared_memory::{ShmemConf, ShmemError};

/// The table, open for writing and locked against any other svcd.
#[derive(Debug)]
pub struct TableFile {
    name: String,
    file: Fd,
    table: IdTable,
}

impl TableFile {
    /// Opens the table that a killed svcd left, or makes an empty one.
    /// `None` if another svcd has it.
    pub fn open(name: &str) -> Result<Option<Self>> {
        create_if_absent(name)?;
        failpoint("svcd.start.created_table");
        let file = Fd::new(
            shm_open(name, OFlag::O_RDWR, Mode::empty()).context(format!("open /dev/shm{name}"))?,
        );
        let owner = file.with_file(File::metadata).context("inspect the ID table")?.uid();
        if owner != nix::unistd::geteuid().as_raw() {
            return Err(Error::NotPermitted(format!(
                "the ID table /dev/shm{name} belongs to user {owner}"
            )));
        }
        match file.with_file(File::try_lock) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error).context("lock the ID table"),
        }
        // A forked child keeps the mapping, which would keep the lock if they shared an open file.
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let again = File::options().read(true).write(true).open(path).map(Fd::new);
        let again = again.context("reopen the ID table through /proc")?;
        let table = allocate(&file)
            .and_then(|()| IdTable::map(&again, Access::ReadWrite).or_else(|_| format(&again)))
            .inspect_err(|_| _ = shm_unlink(name))?;
        Ok(Some(Self { name: name.to_owned(), file, table }))
    }

    /// False once the table has been deleted or truncated.
    pub fn is_intact(&self) -> bool {
        self.file
            .with_file(File::metadata)
            .is_ok_and(|file| file.nlink() > 0 && file.len() >= TABLE_BYTES as u64)
    }

    /// Each entry with its row.
    pub fn entries(&self) -> Vec<(usize, Entry)> {
        self.table.entries().collect()
    }

    /// Writes a row, unless the table is no longer intact.
    pub fn write(&self, row: usize, entry: Entry) {
        if self.is_intact() {
            self.table.write(row, entry);
        }
    }

    /// A descriptor for a reader.
    pub fn read_only(&self) -> Result<Fd> {
        reopen_read_only(&self.file)
    }

    /// Deletes the table, unless the name has passed to another.
    pub fn delete(&self) {
        if self.file.with_file(File::metadata).is_ok_and(|file| file.nlink() > 0) {
            let _ = shm_unlink(self.name.as_str());
        }
    }
}

fn create_if_absent(name: &str) -> Result<()> {
    match ShmemConf::new().os_id(name).size(TABLE_BYTES).create() {
        Ok(mut created) => {
            // An owner would unlink it by name on drop.
            created.set_owner(false);
            Ok(())
        }
        Err(ShmemError::MappingIdExists) => Ok(()),
        Err(ShmemError::MapCreateFailed(errno) | ShmemError::UnknownOsError(errno)) => {
            Err(io::Error::from_raw_os_error(errno as i32))
        }
        Err(other) => Err(io::Error::other(other.to_string())),
    }
    .context("create the ID table in /dev/shm with shm_open(3), ftruncate(2) and mmap(2)")
}

/// Allocates every page now: on a full tmpfs, even reading a missing one raises SIGBUS.
fn allocate(file: &Fd) -> Result<()> {
    posix_fallocate(file, 0, TABLE_BYTES as i64)
        .context(format!("get {TABLE_BYTES} bytes of /dev/shm for the ID table with fallocate(2)"))
}

fn format(file: &Fd) -> Result<IdTable> {
    file.with_file(|file| file.set_len(0)).context("clear the ID table")?;
    allocate(file)?;
    failpoint("svcd.start.allocated_table");
    IdTable::format(file)
}
