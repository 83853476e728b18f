//! Finding an installation's svcd, and asking it things.

use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::on_demand::start_svcd;
use super::paths::{Paths, default_dir};
use super::socket::Incoming;
use crate::abi::{Abilities, Message};
use crate::error::{Context, Error, Result};
use crate::sys::{Fd, Instant, Packets, duplicate, failpoint, has_input, sleep};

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
    /// `None` leaves it to whether the target has a name.
    on_demand: Option<bool>,
    pub(crate) answer_time: Duration,
    pub(crate) door: Option<Arc<Fd>>,
}

impl Default for Svc {
    fn default() -> Self {
        let named = std::env::var_os("CROSSMEM_DIR").filter(|dir| !dir.is_empty());
        Self::new(named.map_or_else(default_dir, PathBuf::from))
    }
}

impl Paths {
    /// Refuses an SVC number that is out of range.
    pub fn of(svc: &Svc) -> Result<Self> {
        Self::new(&svc.dir, svc.number)
    }
}

impl Svc {
    /// SVC 249 in the runtime folder `dir`.
    pub fn new(dir: impl AsRef<Path>) -> Self {
        let dir = std::path::absolute(&dir).unwrap_or_else(|_| dir.as_ref().to_owned());
        Self {
            dir,
            number: 249,
            patience: Duration::ZERO,
            on_demand: None,
            answer_time: ANSWER_TIMEOUT,
            door: None,
        }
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

    /// Whether to start svcd if none is running. The default is to do so for a name, and not for an ID.
    #[must_use]
    pub fn on_demand(self, on_demand: bool) -> Self {
        Self { on_demand: Some(on_demand), ..self }
    }

    pub(crate) fn for_names(self) -> Self {
        Self { on_demand: self.on_demand.or(Some(true)), ..self }
    }

    pub(crate) fn starts_on_demand(&self) -> bool {
        self.on_demand == Some(true)
    }

    /// The runtime folder.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The SVC number.
    pub fn number(&self) -> u8 {
        self.number
    }

    pub(crate) fn connect(&self) -> Result<Packets> {
        if let Some(door) = &self.door {
            return duplicate(&**door).map(Packets);
        }
        let paths = Paths::of(self)?;
        let (started, mut may_start) = (Instant::now(), self.starts_on_demand());
        loop {
            let error = match Packets::connect(&paths.socket()) {
                Ok(socket) => return paths.check_default_dir().map(|()| socket),
                Err(error) => error,
            };
            let place = self.place();
            let objection = self.starts_on_demand().then(|| paths.objection_to_demand()).flatten();
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
                    if may_start && objection.is_none() =>
                {
                    may_start = false;
                    start_svcd(&paths, self.number)?;
                }
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
                    if started.elapsed() >= self.patience =>
                {
                    let why = objection.map_or(String::new(), |why| {
                        format!(", and is not started on demand, as {why}")
                    });
                    return Err(Error::NoDaemon(format!(
                        "svcd is not running for {place}{why}; start it with `crossmem svcd`"
                    )));
                }
                ErrorKind::WouldBlock if started.elapsed() >= self.answer_time => {
                    return Err(self.silence());
                }
                ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::WouldBlock => {
                    sleep(RETRY_INTERVAL);
                }
                ErrorKind::PermissionDenied if error.raw_os_error() == Some(libc::EACCES) => {
                    return Err(Error::NotPermitted(format!(
                        "{place} belongs to another user; its svcd can admit a group with --group"
                    )));
                }
                _ => {
                    return Err(error)
                        .context(format!("reach svcd for {place} with socket(2) and connect(2)"));
                }
            }
        }
    }

    /// Sends a request, and waits for the answer. A denial is an error that concerns `id`.
    pub(crate) fn ask(
        &self,
        socket: &Packets,
        request: &Message,
        fds: &[BorrowedFd<'_>],
        id: u16,
    ) -> Result<(Message, Vec<Fd>)> {
        match self.exchange(socket, request, fds)? {
            (Message::Denied(denial), _) => Err(denial.into_error(id)),
            answer => Ok(answer),
        }
    }

    fn exchange(
        &self,
        socket: &Packets,
        request: &Message,
        fds: &[BorrowedFd<'_>],
    ) -> Result<(Message, Vec<Fd>)> {
        match socket.send(request, fds) {
            // svcd may have left a denial before it hung up.
            Err(error)
                if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {}
            sent => sent.context("write to svcd with sendmsg(2)")?,
        }
        failpoint("client.attach.asked");
        // Counted in slices, so that time during which this process is stopped is not.
        for _ in 0..100 {
            let slice = Instant::now();
            while !has_input(socket, self.answer_time / 100)
                && slice.elapsed() < self.answer_time / 100
            {}
            match socket.receive()? {
                Incoming::Message(answer, fds) => return Ok((answer, fds)),
                Incoming::Unknown(error) => return Err(error),
                Incoming::Closed => return Err(self.early_end()),
                Incoming::Nothing => {}
            }
        }
        Err(self.silence())
    }

    /// Fails if svcd is of a release before `feature`.
    pub(crate) fn require(&self, abilities: Abilities, feature: &str) -> Result<()> {
        if greet(self)?.cover(abilities) {
            return Ok(());
        }
        Err(Error::Protocol(format!(
            "the running svcd is too old for {feature}; restart it from this release"
        )))
    }

    pub(super) fn early_end(&self) -> Error {
        Error::NoDaemon(format!("svcd for {} ended before it answered; try again", self.place()))
    }

    pub(super) fn silence(&self) -> Error {
        Error::NoDaemon(format!(
            "svcd for {} gave no answer in {:?}; check whether it is stopped",
            self.place(),
            self.answer_time
        ))
    }

    fn place(&self) -> String {
        format!("SVC {} in {}", self.number, self.dir.display())
    }
}

/// A private svcd, which has no folder and serves one handle over this packet socket.
/// It may be busy starting other processes, so it gets an hour to answer.
pub fn through_door(door: Fd) -> Svc {
    Svc { door: Some(door.into()), answer_time: Duration::from_secs(3600), ..Svc::new("/") }
}

/// Asks what the running svcd knows.
pub fn greet(svc: &Svc) -> Result<Abilities> {
    match svc.exchange(&svc.connect()?, &Message::Greeting(Abilities::OURS), &[])?.0 {
        Message::Greeting(theirs) => Ok(theirs),
        Message::Denied(_) => Ok(Abilities::RELEASED),
        _ => Err(unexpected_answer()),
    }
}

pub fn unexpected_answer() -> Error {
    Error::Protocol("svcd gave an answer that does not fit the request".into())
}
