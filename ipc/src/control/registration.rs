//! A target's connection to svcd, and to each svcd after it.
//!
//! The target listens on a socket of its own, which a new svcd connects to. That proves
//! that the target lives even while it is stopped, and needs no thread or timer. A target
//! that never sleeps notices because svcd also counts up the epoch, a word in a file.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;

use super::paths::Paths;
use super::socket::{Incoming, descriptors};
use super::svc::{Svc, unexpected_answer};
use crate::abi::{Entry, Force, LaneInfo, Message};
use crate::error::{Context, Error, Result};
use crate::sys::{
    Access, Fd, Interest, Listener, Ordering, Packets, Poller, Region, failpoint, fence,
    is_backpressure, own_pidfd,
};

/// The poller's token for everything here.
pub const REGISTRATION: u64 = u64::MAX;

/// What svcd had to say.
pub enum News {
    Lane(LaneInfo, Vec<Fd>),
    Nudge(u32),
    ForcedOut,
}

/// The next thing that a new svcd needs.
#[derive(Clone, Copy, Debug)]
enum Handover {
    Pool,
    LanesFrom(u32),
    Done,
}

#[derive(Debug)]
pub struct Registration {
    pub board: Fd,
    pub ledger: Fd,
    entry: Entry,
    pidfd: Fd,
    control: Option<Packets>,
    path: PathBuf,
    listener: Listener,
    epoch: Region,
    epoch_seen: u64,
    handover: Handover,
}

impl Registration {
    pub fn register(svc: &Svc, entry: Entry, force: Force, poller: &Poller) -> Result<Self> {
        let control = svc.connect()?;
        let path = Paths::of(svc)?.target(&entry);
        let listener = Listener::bind(&path).context(format!("listen at {}", path.display()))?;
        failpoint("target.register.listening");
        let register = || {
            let pidfd = own_pidfd()?;
            let (answer, fds) =
                svc.ask(&control, &Message::Register(entry, force), &[pidfd.as_fd()], entry.id)?;
            let Message::Registered(entry) = answer else { return Err(unexpected_answer()) };
            failpoint("target.register.answered");
            let [board, ledger, epoch] = descriptors(fds)?;
            poller.add(&control, Interest::Input, REGISTRATION)?;
            poller.add(&listener, Interest::Input, REGISTRATION)?;
            Ok((entry, pidfd, board, ledger, map_epoch(epoch)?))
        };
        // Before `control` closes, or svcd would keep the entry as stale.
        let (entry, pidfd, board, ledger, epoch) =
            register().inspect_err(|_| Listener::remove(&path))?;
        Ok(Self {
            board,
            ledger,
            entry,
            pidfd,
            control: Some(control),
            path,
            listener,
            epoch,
            epoch_seen: 0,
            handover: Handover::Done,
        })
    }

    #[inline(always)]
    pub fn has_new_epoch(&self) -> bool {
        self.epoch.word(0).load(Ordering::Relaxed) != self.epoch_seen
    }

    /// Call before looking at the descriptors.
    pub fn note_epoch(&mut self) {
        self.epoch_seen = self.epoch.word(0).load(Ordering::Relaxed);
        // Acquire: svcd connects before it changes the epoch, so that look finds it.
        fence(Ordering::Acquire);
    }

    /// Reads on from the old svcd to the end, and only then turns to a new one.
    pub fn next_news(&mut self, poller: &Poller) -> Option<News> {
        loop {
            let incoming = self.control.as_ref().map_or(Ok(Incoming::Closed), Packets::receive);
            match incoming {
                Ok(Incoming::Message(Message::Lane(info), fds)) => {
                    return Some(News::Lane(info, fds));
                }
                Ok(Incoming::Message(Message::ForcedOut, _)) => return Some(News::ForcedOut),
                Ok(Incoming::Message(Message::Nudge(account), _)) => {
                    return Some(News::Nudge(account));
                }
                Ok(Incoming::Message(Message::Adopted, fds)) => self.follow_svcd(fds, poller),
                Ok(Incoming::Message(..) | Incoming::Unknown(_)) => {}
                Ok(Incoming::Nothing) => return None,
                Ok(Incoming::Closed) | Err(_) => {
                    self.control.take().inspect(|old| poller.remove(old));
                    let control = self.listener.accept().ok()??;
                    poller.add(&control, Interest::InputAndOutput, REGISTRATION).ok()?;
                    self.control = Some(control);
                    self.handover = Handover::Pool;
                    failpoint("target.handover.accepted");
                }
            }
        }
    }

    /// Gives a new svcd as much as its socket takes.
    pub fn hand_over<'a>(
        &mut self,
        first_lane_from: impl Fn(u32) -> Option<(LaneInfo, [BorrowedFd<'a>; 3])>,
    ) {
        while let Some(control) = &self.control {
            let (sent, next) = match self.handover {
                Handover::Done => return,
                Handover::Pool => {
                    let fds = [self.board.as_fd(), self.ledger.as_fd(), self.pidfd.as_fd()];
                    (control.send(&Message::Resume(self.entry), &fds), Handover::LanesFrom(0))
                }
                Handover::LanesFrom(account) => match first_lane_from(account) {
                    Some((info, fds)) => (
                        control.send(&Message::Lane(info), &fds),
                        Handover::LanesFrom(info.account + 1),
                    ),
                    None => (control.send(&Message::Resumed, &[]), Handover::Done),
                },
            };
            match next {
                Handover::LanesFrom(0) => failpoint("target.handover.sent_pool"),
                Handover::LanesFrom(_) => failpoint("target.handover.sent_lane"),
                _ => failpoint("target.handover.sent_all"),
            }
            match sent {
                Ok(()) => self.handover = next,
                Err(error) if is_backpressure(&error) => return,
                // This svcd has gone too, as the next read will show.
                Err(_) => self.handover = Handover::Done,
            }
        }
    }

    /// Has svcd log why a lane could not be taken on, and tell its client at once.
    pub fn report_refusal(&self, error: Error) {
        // If this is lost, svcd still finds the account closed at its next look.
        let _ = self.control.as_ref().map(|svcd| svcd.send(&Message::Denied(error.into()), &[]));
    }

    pub fn is_handing_over(&self) -> bool {
        !matches!(self.handover, Handover::Done)
    }

    /// Follows svcd to a folder that may have been deleted and made anew.
    fn follow_svcd(&mut self, fds: Vec<Fd>, poller: &Poller) {
        if let Ok(epoch) = descriptors(fds).and_then(|[epoch]| map_epoch(epoch)) {
            self.epoch = epoch;
            self.epoch_seen = 0;
        }
        if !Listener::exists(&self.path)
            && let Ok(listener) = Listener::bind(&self.path)
            && poller.add(&listener, Interest::Input, REGISTRATION).is_ok()
        {
            poller.remove(&self.listener);
            self.listener = listener;
        }
    }

    /// The socket stays behind after an abnormal end, and marks the entry as stale.
    pub fn end(&mut self, normally: bool) {
        if normally {
            Listener::remove(&self.path);
        }
        failpoint("target.end.removed_socket");
        self.control.take().inspect(Packets::shut_down);
    }
}

fn map_epoch(file: Fd) -> Result<Region> {
    Region::map(file, size_of::<u64>(), Access::Read)
}
