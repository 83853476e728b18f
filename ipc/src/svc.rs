//! Finding an installation's svcd, and asking it things.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use zerocopy::FromBytes;

use crate::control::{Incoming, Message, descriptors};
use crate::entry::{Entry, TargetInfo};
use crate::error::{Context, Error, Result};
use crate::id_table::IdTable;
use crate::queue::Element;
use crate::sys::failpoint;
use crate::sys::poller::has_input;
use crate::sys::region::Access;
use crate::sys::socket::Packets;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Names one svcd: a runtime folder and an SVC number. Two that differ share nothing.
///
/// The default is SVC 249 in the folder that `CROSSMEM_DIR` names, or else in
/// `/tmp/crossmem-UID`.
#[derive(Clone, Debug)]
pub struct Svc {
    dir: PathBuf,
    number: u8,
    patience: Duration,
}

impl Default for Svc {
    fn default() -> Self {
        let named = std::env::var_os("CROSSMEM_DIR").filter(|dir| !dir.is_empty());
        Self::new(named.map_or_else(default_dir, PathBuf::from))
    }
}

/// Not under `XDG_RUNTIME_DIR`, which a login shell has and a cron job lacks.
fn default_dir() -> PathBuf {
    format!("/tmp/crossmem-{}", nix::unistd::geteuid()).into()
}

impl Svc {
    /// SVC 249 in the runtime folder `dir`.
    pub fn new(dir: impl AsRef<Path>) -> Self {
        let dir = std::path::absolute(&dir).unwrap_or_else(|_| dir.as_ref().to_owned());
        Self { dir, number: 249, patience: Duration::ZERO }
    }

    /// Picks another SVC number, from 1 to 255.
    #[must_use]
    pub fn with_number(self, number: u8) -> Self {
        Self { number, ..self }
    }

    /// How long to wait for svcd if it is not up yet. The default is not to wait.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The runtime folder.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The SVC number.
    pub fn number(&self) -> u8 {
        self.number
    }

    /// Reads the ID table, ordered by ID and NUCID.
    pub fn targets(&self) -> Result<Vec<TargetInfo>> {
        let (answer, fds) = self.ask(&self.connect()?, &Message::List, &[], 0)?;
        let (Message::Table, [table]) = (answer, descriptors(fds)?) else {
            return Err(unexpected_answer());
        };
        let mut entries: Vec<_> =
            IdTable::map(&File::from(table), Access::Read)?.entries().map(|row| row.1).collect();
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

    pub(crate) fn connect(&self) -> Result<Packets> {
        let paths = Paths::of(self)?;
        let started = Instant::now();
        loop {
            let error = match Packets::connect(&paths.socket()) {
                Ok(socket) => return paths.check_default_dir().map(|()| socket),
                Err(error) => error,
            };
            let place = self.place();
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
                    if started.elapsed() >= self.patience =>
                {
                    return Err(Error::NoDaemon(format!(
                        "svcd is not running for {place}; start it with `crossmem svcd`"
                    )));
                }
                ErrorKind::WouldBlock if started.elapsed() >= ANSWER_TIMEOUT => {
                    return Err(self.silence());
                }
                ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::WouldBlock => {
                    std::thread::sleep(RETRY_INTERVAL);
                }
                ErrorKind::PermissionDenied => {
                    return Err(Error::NotPermitted(format!(
                        "{place} belongs to another user; its svcd can admit a group with --group"
                    )));
                }
                _ => return Err(error).context(format!("reach svcd for {place}")),
            }
        }
    }

    /// Sends a request about target `id`, and waits for the answer.
    pub(crate) fn ask(
        &self,
        socket: &Packets,
        request: &Message,
        fds: &[BorrowedFd<'_>],
        id: u16,
    ) -> Result<(Message, Vec<OwnedFd>)> {
        match socket.send(request, fds) {
            // svcd may have left a denial before it hung up.
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {}
            sent => sent.context("write to svcd")?,
        }
        failpoint("client.attach.asked");
        // Counted in slices, so that time during which this process is stopped is not.
        for _ in 0..100 {
            let slice = Instant::now();
            while !has_input(socket, ANSWER_TIMEOUT / 100) && slice.elapsed() < ANSWER_TIMEOUT / 100
            {
            }
            match socket.receive()? {
                Incoming::Message(Message::Denied(denial), _) => return Err(denial.into_error(id)),
                Incoming::Message(answer, fds) => return Ok((answer, fds)),
                Incoming::Closed => {
                    return Err(Error::NoDaemon(format!(
                        "svcd for {} ended before it answered; try again",
                        self.place()
                    )));
                }
                Incoming::Nothing => {}
            }
        }
        Err(self.silence())
    }

    fn silence(&self) -> Error {
        Error::NoDaemon(format!(
            "svcd for {} gave no answer in {ANSWER_TIMEOUT:?}; check whether it is stopped",
            self.place()
        ))
    }

    fn place(&self) -> String {
        format!("SVC {} in {}", self.number, self.dir.display())
    }
}

/// Reads the rows that svcd has put in a file.
pub fn read_list<T: FromBytes>(file: OwnedFd) -> Result<Vec<T>> {
    let mut bytes = Vec::new();
    File::from(file).read_to_end(&mut bytes).context("read svcd's answer")?;
    let rows = bytes.chunks(size_of::<T>()).map(T::read_from_bytes);
    rows.map(|row| row.map_err(|_| unexpected_answer())).collect()
}

pub fn unexpected_answer() -> Error {
    Error::Protocol("svcd gave an answer that does not fit the request".into())
}

/// The files of one svcd.
#[derive(Clone, Debug)]
pub struct Paths {
    dir: PathBuf,
    home: PathBuf,
}

impl Paths {
    /// Refuses an SVC number that is out of range.
    pub fn of(svc: &Svc) -> Result<Self> {
        if svc.number == 0 {
            return Err(Error::Invalid("the SVC number is 0, but must be from 1 to 255".into()));
        }
        Ok(Self { dir: svc.dir.clone(), home: svc.dir.join(format!("svc{}", svc.number)) })
    }

    /// Anyone can create the default folder first, so it counts only if it is ours.
    pub fn check_default_dir(&self) -> Result<()> {
        let default = default_dir();
        if !self.dir.starts_with(&default) {
            return Ok(());
        }
        let dir = default.display();
        let owner = default.symlink_metadata().context(format!("inspect {dir}"))?.uid();
        if owner == nix::unistd::geteuid().as_raw() {
            return Ok(());
        }
        Err(Error::NotPermitted(format!(
            "{dir} belongs to user {owner}; name another folder in CROSSMEM_DIR"
        )))
    }

    /// The folder whose mode decides who has access.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Where svcd listens.
    pub fn socket(&self) -> PathBuf {
        self.home.join("svcd.sock")
    }

    /// The folder of the targets' own sockets.
    pub fn targets(&self) -> PathBuf {
        self.home.join("targets")
    }

    /// Where a target listens for a new svcd. It is removed on a normal end.
    pub fn target(&self, entry: &Entry) -> PathBuf {
        self.targets().join(format!("{}-{}-{:016x}", entry.id, entry.nucid, entry.token))
    }

    /// What the names of the targets' sockets say of them.
    #[cfg(feature = "daemon")]
    pub fn list_targets(&self) -> std::io::Result<Vec<Entry>> {
        let parse = |name: &str| {
            let mut parts = name.split('-');
            let (id, nucid) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
            Some(Entry {
                id,
                nucid,
                token: u64::from_str_radix(parts.next()?, 16).ok()?,
                ..Entry::default()
            })
        };
        let files = std::fs::read_dir(self.targets())?.flatten();
        Ok(files.filter_map(|file| parse(file.file_name().to_str()?)).collect())
    }
}
