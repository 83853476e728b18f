//! What svcd keeps under a name: its folder, lock, epoch, socket and ID table.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crossmem::daemon::{
    Context, Entry, Fd, Listener, Message, Packets, Paths, StartLock, TABLE_BYTES,
    check_file_limit, failpoint, hangs_up, random,
};
use crossmem::{Error, Result, Svc};
use nix::unistd::{Group, geteuid};

use super::table_file::TableFile;

/// A svcd that was killed a moment ago may still be releasing its locks.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

const GIVE_WAY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Home {
    pub paths: Paths,
    pub listener: Listener,
    pub table: TableFile,
    svc: Svc,
    group: Option<u32>,
    /// Locked while this svcd runs. Its one word is the epoch, which targets watch.
    lock: Fd,
    socket_inode: u64,
}

impl Home {
    /// Also gives the targets whose sockets date from before this svcd's time.
    pub fn open(svc: &Svc, group: Option<&str>, is_on_demand: bool) -> Result<(Self, Vec<Entry>)> {
        let paths = Paths::of(svc)?;
        // The largest of its files. This thread may be the program's, whose signals are not ours.
        check_file_limit(TABLE_BYTES)
            .context(format!("create an ID table of {TABLE_BYTES} bytes"))?;
        let group = group.map(find_group).transpose()?;
        make_folders(&paths)?;
        // Whoever starts one on demand holds this.
        let _start = (!is_on_demand).then(|| ask_to_give_way(&paths)).transpose()?;
        let lock = take_lock(svc, &paths)?;
        if !is_on_demand {
            mark_if_managed(&paths)?;
        } else if let Some(why) = paths.objection_to_demand() {
            return Err(Error::NotPermitted(format!("svcd is not started on demand, as {why}")));
        }
        failpoint("svcd.start.locked");
        // Before listening: a new target makes its socket as soon as it has connected.
        let earlier_targets = paths.list_targets().context("list the targets' sockets")?;
        let table = open_table(svc, &paths)?;
        let (listener, socket_inode) = admit_users(&paths, group)
            .and_then(|()| listen(&paths))
            .inspect_err(|_| table.delete())?;
        failpoint("svcd.start.listening");
        let home = Self { paths, listener, table, svc: svc.clone(), group, lock, socket_inode };
        Ok((home, earlier_targets))
    }

    /// False if something has been deleted underneath.
    pub fn is_intact(&self) -> bool {
        self.has_lock()
            && self.has_epoch()
            && self.has_socket()
            && self.table.is_intact()
            && self.paths.targets().is_dir()
    }

    /// Makes anew what has been deleted. The table may then be empty.
    pub fn restore(&mut self) -> Result<()> {
        make_folders(&self.paths)?;
        if !self.has_lock() {
            self.lock = take_lock(&self.svc, &self.paths)?;
        }
        if !self.has_epoch() {
            self.advance_epoch()?;
        }
        if !self.table.is_intact() {
            self.table.delete();
            self.table = open_table(&self.svc, &self.paths)?;
        }
        admit_users(&self.paths, self.group)?;
        if !self.has_socket() {
            (self.listener, self.socket_inode) = listen(&self.paths)?;
        }
        Ok(())
    }

    /// A descriptor through which a target can read the epoch.
    pub fn epoch(&self) -> Result<Fd> {
        File::open(lock_path(&self.paths)).map(Fd::new).context("open the epoch file")
    }

    /// Makes every target, even one that spins, look at its sockets.
    pub fn advance_epoch(&self) -> Result<()> {
        write_epoch(&self.lock)
    }

    fn has_lock(&self) -> bool {
        inode(&lock_path(&self.paths)).is_ok_and(|named| {
            self.lock.with_file(File::metadata).is_ok_and(|held| held.ino() == named)
        })
    }

    fn has_epoch(&self) -> bool {
        self.lock.with_file(File::metadata).is_ok_and(|lock| lock.len() >= size_of::<u64>() as u64)
    }

    fn has_socket(&self) -> bool {
        inode(&self.paths.socket()).is_ok_and(|named| named == self.socket_inode)
    }
}

impl Drop for Home {
    /// The lock file stays: live targets go on watching its epoch.
    fn drop(&mut self) {
        if self.has_socket() {
            let _ = fs::remove_file(self.paths.socket());
        }
        failpoint("svcd.exit.removed_socket");
        self.table.delete();
        failpoint("svcd.exit.deleted_table");
        // A child that is being spawned shares the lock until it executes.
        let _ = self.lock.with_file(File::unlock);
    }
}

/// Ends a svcd that was started on demand, and keeps others from starting the next.
fn ask_to_give_way(paths: &Paths) -> Result<StartLock> {
    let start = StartLock::take(paths, GIVE_WAY_PATIENCE)?;
    if let Ok(socket) = Packets::connect(&paths.socket())
        && socket.send(&Message::GiveWay, &[]).is_ok()
    {
        hangs_up(&socket, GIVE_WAY_PATIENCE);
    }
    Ok(start)
}

/// While its manager restarts it, none must be started on demand.
fn mark_if_managed(paths: &Paths) -> Result<()> {
    let is_executed =
        std::env::var("SYSTEMD_EXEC_PID").is_ok_and(|pid| pid == std::process::id().to_string());
    let mark = paths.managed_mark();
    if is_executed || std::env::var_os("NOTIFY_SOCKET").is_some_and(|socket| !socket.is_empty()) {
        // Sticky, so that `systemd-tmpfiles --clean` spares it.
        let keep = |()| fs::set_permissions(&mark, Permissions::from_mode(0o1644));
        return fs::write(&mark, "").and_then(keep).context(format!("create {}", mark.display()));
    }
    let _ = fs::remove_file(mark);
    Ok(())
}

fn find_group(group: &str) -> Result<u32> {
    let named = Group::from_name(group).ok().flatten().map(|group| group.gid.as_raw());
    named
        .or_else(|| group.parse().ok())
        .ok_or_else(|| Error::Invalid(format!("there is no group {group:?}")))
}

fn make_folders(paths: &Paths) -> Result<()> {
    let create = |path: &Path| {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .context(format!("create {}", path.display()))
    };
    paths.make_home()?;
    for path in [paths.home(), &paths.targets()] {
        create(path)?;
        let owner = path.symlink_metadata().context(format!("inspect {}", path.display()))?.uid();
        if owner != geteuid().as_raw() {
            return Err(Error::NotPermitted(format!("{} belongs to user {owner}", path.display())));
        }
    }
    Ok(())
}

/// The home folder's mode is what keeps other users out. Call with the lock held.
fn admit_users(paths: &Paths, group: Option<u32>) -> Result<()> {
    // Sticky, so that a member of the group cannot remove another's socket.
    set_access(&paths.targets(), 0o1770, group)?;
    set_access(paths.home(), if group.is_some() { 0o750 } else { 0o700 }, group)
}

fn set_access(path: &Path, mode: u32, group: Option<u32>) -> Result<()> {
    std::os::unix::fs::chown(path, None, group)
        .and_then(|()| fs::set_permissions(path, Permissions::from_mode(mode)))
        .context(format!("set who has access to {}", path.display()))
}

fn take_lock(svc: &Svc, paths: &Paths) -> Result<Fd> {
    let path = lock_path(paths);
    let open =
        File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path);
    let lock = open.map(Fd::new).context(format!("open {}", path.display()))?;
    exclusively(svc, || match lock.with_file(File::try_lock) {
        Ok(()) => Ok(Some(())),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => {
            Err(error).context(format!("lock {} with flock(2)", path.display()))
        }
    })?;
    write_epoch(&lock)?;
    Ok(lock)
}

/// The table has a lock of its own, which still holds when the folder is deleted.
fn open_table(svc: &Svc, paths: &Paths) -> Result<TableFile> {
    let home =
        paths.home().canonicalize().context(format!("resolve {}", paths.home().display()))?;
    // FNV-1a: unlike std's hashers, it gives the same name in every release.
    let hash = (home.as_os_str().as_bytes().iter())
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
    exclusively(svc, || TableFile::open(&format!("/crossmem-{}-{hash:016x}", svc.number())))
}

fn exclusively<T>(svc: &Svc, attempt: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        if let Some(taken) = attempt()? {
            return Ok(taken);
        }
        if started.elapsed() >= LOCK_PATIENCE {
            let taken =
                io::Error::new(io::ErrorKind::AddrInUse, "another svcd is already running there");
            return Err(taken).context(format!(
                "serve SVC {} in {}",
                svc.number(),
                svc.dir().display()
            ));
        }
        std::thread::sleep(LOCK_PATIENCE / 100);
    }
}

fn listen(paths: &Paths) -> Result<(Listener, u64)> {
    let path = paths.socket();
    let _ = fs::remove_file(&path);
    Listener::bind(&path)
        .and_then(|listener| Ok((listener, inode(&path)?)))
        .context(format!("listen at {} with socket(2), bind(2) and listen(2)", path.display()))
}

fn write_epoch(lock: &Fd) -> Result<()> {
    lock.with_file(|lock| lock.write_all_at(&(random() | 1).to_ne_bytes(), 0))
        .context("write the epoch file")
}

fn lock_path(paths: &Paths) -> PathBuf {
    paths.home().join("svcd.lock")
}

fn inode(path: &Path) -> io::Result<u64> {
    path.metadata().map(|file| file.ino())
}
