//! A target's connection to svcd, and to each svcd after it.
//!
//! The target listens on a socket of its own, which a new svcd connects to. That proves
//! that the target lives even while it is stopped.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::keeper::{Attended, Outlook, REGISTRATION};
use super::socket::{Incoming, descriptors, keep_headroom};
use crate::abi::{Entry, LaneInfo, Message};
use crate::error::{Error, Result};
use crate::sys::{
    Event, Fd, Interest, Listener, Packets, Poller, Wire, failpoint, is_backpressure,
};

/// What svcd gave for one client. Each new svcd gets it, for as long as the target keeps it.
#[derive(Debug)]
pub struct LaneFiles {
    pub info: LaneInfo,
    pub memory: Arc<Fd>,
    pub wire: Arc<Wire>,
    pub pidfd: Fd,
}

/// What svcd had to say.
#[derive(Debug)]
pub enum News {
    Lane(u32, Result<Arc<LaneFiles>>),
    Nudge(u32),
    /// The file whose word changes with each svcd.
    Epoch(Fd),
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
pub struct Tie {
    pub news: VecDeque<News>,
    pub has_ended: bool,
    /// Whether the present svcd has all its lanes, and so makes new ones.
    pub is_supervised: bool,
    entry: Entry,
    /// Board, ledger and this process's pidfd.
    files: [Fd; 3],
    control: Option<Packets>,
    /// Where the next svcd finds it, if there can be one.
    address: Option<(PathBuf, Listener)>,
    lanes: BTreeMap<u32, Weak<LaneFiles>>,
    handover: Handover,
}

impl Tie {
    pub fn new(
        entry: Entry,
        files: [Fd; 3],
        control: Packets,
        address: Option<(PathBuf, Listener)>,
    ) -> Self {
        let (news, lanes, handover) = (VecDeque::new(), BTreeMap::new(), Handover::Done);
        Self {
            news,
            has_ended: false,
            is_supervised: true,
            entry,
            files,
            control: Some(control),
            address,
            lanes,
            handover,
        }
    }

    pub fn board_and_ledger(&self) -> (&Fd, &Fd) {
        (&self.files[0], &self.files[1])
    }

    /// Every later call must be given the same `poller`.
    pub fn watch(&self, poller: &Poller) -> Result<()> {
        self.control
            .iter()
            .try_for_each(|control| poller.add(control, Interest::Input, REGISTRATION))?;
        self.address
            .iter()
            .try_for_each(|(_, listener)| poller.add(listener, Interest::Input, REGISTRATION))
    }

    /// Reads on from the old svcd to the end, and only then turns to a new one.
    pub fn serve(&mut self, poller: &Poller) {
        while !self.has_ended {
            let incoming = self.control.as_ref().map_or(Ok(Incoming::Closed), Packets::receive);
            // svcd says nothing before a handover is complete.
            self.is_supervised |= matches!(incoming, Ok(Incoming::Message(..)));
            match incoming {
                Ok(Incoming::Message(Message::Lane(info), fds)) => self.take_lane(info, fds),
                Ok(Incoming::Message(Message::ForcedOut, _)) => {
                    (self.has_ended, self.handover) = (true, Handover::Done);
                    self.news.push_back(News::ForcedOut);
                }
                Ok(Incoming::Message(Message::Nudge(account), _)) => {
                    // Only once, as the program may be busy for long.
                    if !self
                        .news
                        .iter()
                        .any(|news| matches!(*news, News::Nudge(told) if told == account))
                    {
                        self.news.push_back(News::Nudge(account));
                    }
                }
                Ok(Incoming::Message(Message::Adopted, fds)) => self.follow_svcd(fds, poller),
                Ok(Incoming::Message(..) | Incoming::Unknown(_)) => {}
                Ok(Incoming::Nothing) => return self.hand_over(),
                Ok(Incoming::Closed) | Err(_) => {
                    self.control.take().inspect(|old| poller.remove(old));
                    (self.handover, self.is_supervised) = (Handover::Done, false);
                    let Some((_, listener)) = &self.address else { return };
                    let Ok(Some(control)) = listener.accept() else { return };
                    if poller.add(&control, Interest::InputAndOutput, REGISTRATION).is_err() {
                        return;
                    }
                    self.control = Some(control);
                    self.handover = Handover::Pool;
                    failpoint("target.handover.accepted");
                }
            }
        }
    }

    fn take_lane(&mut self, info: LaneInfo, fds: Vec<Fd>) {
        let files = descriptors(fds).map(|[memory, wire, pidfd]| {
            keep_headroom(&pidfd);
            Arc::new(LaneFiles { info, memory: memory.into(), wire: Wire(wire).into(), pidfd })
        });
        if let Ok(files) = &files {
            self.lanes.insert(info.account, Arc::downgrade(files));
        }
        self.news.push_back(News::Lane(info.account, files));
    }

    /// Gives a new svcd as much as its socket takes.
    fn hand_over(&mut self) {
        while let Some(control) = &self.control {
            let (sent, next) = match self.handover {
                Handover::Done => return,
                Handover::Pool => {
                    let fds = self.files.each_ref().map(AsFd::as_fd);
                    (control.send(&Message::Resume(self.entry), &fds), Handover::LanesFrom(0))
                }
                Handover::LanesFrom(account) => {
                    match self.lanes.range(account..).find_map(|(_, lane)| lane.upgrade()) {
                        Some(lane) => {
                            let fds = [&*lane.memory, &lane.wire.0, &lane.pidfd].map(AsFd::as_fd);
                            (
                                control.send(&Message::Lane(lane.info), &fds),
                                Handover::LanesFrom(lane.info.account + 1),
                            )
                        }
                        None => (control.send(&Message::Resumed, &[]), Handover::Done),
                    }
                }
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

    pub fn has_svcd(&self) -> bool {
        self.control.is_some()
    }

    /// Follows svcd to a folder that may have been deleted and made anew.
    fn follow_svcd(&mut self, fds: Vec<Fd>, poller: &Poller) {
        self.news.retain(|news| !matches!(news, News::Epoch(_)));
        self.news.extend(fds.into_iter().next().map(News::Epoch));
        if let Some((path, old)) = &mut self.address
            && !Listener::exists(path)
            && let Ok(listener) = Listener::bind(path)
            && poller.add(&listener, Interest::Input, REGISTRATION).is_ok()
        {
            poller.remove(std::mem::replace(old, listener));
        }
    }

    /// Without its socket, svcd takes the end of the process for a normal one.
    pub fn expect_exit(&mut self) {
        self.address.take().inspect(|(path, _)| Listener::remove(path));
    }

    /// The socket stays behind after an abnormal end, and marks the entry as stale.
    pub fn end(&mut self, normally: bool) {
        self.has_ended = true;
        if normally {
            self.expect_exit();
        }
        failpoint("target.end.removed_socket");
        self.control.take().inspect(Packets::shut_down);
        // Clients whose lanes the program has yet to take on.
        self.lanes.values().filter_map(Weak::upgrade).for_each(|lane| lane.wire.shut_down());
    }
}

impl Attended for Tie {
    const DIALS: bool = false;

    fn attend(&mut self, poller: &Poller, _: impl Iterator<Item = Event>) -> Option<Outlook> {
        self.serve(poller);
        let has_news = !self.news.is_empty();
        // That it has ended may be the news.
        let has_svcd = self.has_svcd() || self.has_ended;
        (has_news || !self.has_ended).then_some(Outlook {
            has_news,
            has_svcd,
            must_retry: self.is_handing_over(),
        })
    }
}
