//! A target's entry with svcd.
//!
//! A numbered target needs no thread or timer to follow svcd. One that never sleeps notices a
//! new svcd because that counts up the epoch, a word in a file.

use std::os::fd::AsFd;
use std::sync::{Arc, PoisonError};

use super::keeper::{Keeper, REGISTRATION};
use super::paths::Paths;
use super::socket::descriptors;
use super::svc::{Svc, unexpected_answer};
use super::tie::{News, Tie};
use crate::abi::{Entry, Force, Message, MessageType, Naming};
use crate::error::{Context, Error, Result};
use crate::sys::{
    Access, Fd, Interest, Listener, Mutex, MutexGuard, Ordering, Poller, Region, failpoint, fence,
    own_pidfd,
};

#[derive(Debug)]
pub struct Registration {
    tie: Arc<Mutex<Tie>>,
    keeper: Option<Arc<Keeper>>,
    epoch: Region,
    epoch_seen: u64,
    /// As of the last news, and never with a keeper.
    is_handing_over: bool,
}

impl Registration {
    /// The caller must go on with [`Self::follow`], or [end](Self::end) it.
    pub fn register(
        svc: &Svc,
        entry: Entry,
        force: Force,
        naming: Option<Naming>,
        message_type: MessageType,
    ) -> Result<Self> {
        let control = svc.connect()?;
        let listen = || {
            let path = Paths::of(svc)?.target(&entry);
            let listener = Listener::bind(&path).context(format!(
                "listen at {} with socket(2), bind(2) and listen(2)",
                path.display()
            ))?;
            Ok::<_, Error>((path, listener))
        };
        // No other svcd comes after one behind a door.
        let address = svc.door.is_none().then(listen).transpose()?;
        failpoint("target.register.listening");
        let register = || {
            let pidfd = own_pidfd()?;
            let request = match naming {
                _ if message_type.is_stated() => {
                    Message::RegisterTyped(entry, force, naming.unwrap_or_default(), message_type)
                }
                Some(naming) => Message::RegisterNamed(entry, force, naming),
                None => Message::Register(entry, force),
            };
            let (answer, fds) = svc.ask(&control, &request, &[pidfd.as_fd()], entry.id)?;
            let Message::Registered(entry) = answer else { return Err(unexpected_answer()) };
            failpoint("target.register.answered");
            let [board, ledger, epoch] = descriptors(fds)?;
            Ok((entry, [board, ledger, pidfd], map_epoch(epoch)?))
        };
        // Before `control` closes, or svcd would keep the entry as stale.
        let (entry, files, epoch) = register()
            .inspect_err(|_| address.iter().for_each(|(path, _)| Listener::remove(path)))?;
        let tie = Arc::new(Mutex::new(Tie::new(entry, files, control, address)));
        super::exit::remember(&tie);
        Ok(Self { tie, keeper: None, epoch, epoch_seen: 0, is_handing_over: false })
    }

    pub fn with_board_and_ledger<T>(&self, map: impl FnOnce(&Fd, &Fd) -> T) -> T {
        let tie = self.tie();
        let (board, ledger) = tie.board_and_ledger();
        map(board, ledger)
    }

    /// Has `poller` report svcd's news.
    pub fn follow(&self, poller: &Poller) -> Result<()> {
        self.tie().watch(poller)
    }

    /// Like [`Self::follow`], through a [`Keeper`].
    pub fn follow_on_thread(
        &mut self,
        svc: &Svc,
        poller: &Poller,
        call_attention: impl Fn() + Send + 'static,
    ) -> Result<()> {
        let keeper = Keeper::new()?;
        self.tie().watch(&keeper.poller)?;
        poller.add(&keeper.news, Interest::Input, REGISTRATION)?;
        self.keeper.insert(keeper).start(Arc::downgrade(&self.tie), svc.clone(), call_attention)
    }

    fn tie(&self) -> MutexGuard<'_, Tie> {
        self.tie.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline(always)]
    pub fn has_new_epoch(&self) -> bool {
        self.epoch.word(0).load(Ordering::Relaxed) != self.epoch_seen
    }

    /// Call before looking at the descriptors. True if it has changed.
    pub fn note_epoch(&mut self) -> bool {
        let epoch = self.epoch.word(0).load(Ordering::Relaxed);
        // Acquire: svcd connects before it changes the epoch, so that look finds it.
        fence(Ordering::Acquire);
        std::mem::replace(&mut self.epoch_seen, epoch) != epoch
    }

    /// All that svcd has said, but for its epoch.
    pub fn take_news(&mut self, poller: &Poller) -> Vec<News> {
        let mut tie = self.tie();
        tie.serve(self.keeper.as_ref().map_or(poller, |keeper| &keeper.poller));
        let (all, is_handing_over) = (std::mem::take(&mut tie.news), tie.is_handing_over());
        if let Some(keeper) = self.keeper.as_ref().filter(|_| is_handing_over || !tie.has_svcd()) {
            // This thread may have taken the keeper's event.
            keeper.call.raise();
        }
        drop(tie);
        self.is_handing_over = is_handing_over && self.keeper.is_none();
        let mut others = Vec::new();
        for news in all {
            match news {
                News::Epoch(file) => {
                    if let Ok(epoch) = map_epoch(file) {
                        (self.epoch, self.epoch_seen) = (epoch, 0);
                    }
                }
                news => others.push(news),
            }
        }
        others
    }

    pub fn report_refusal(&self, error: Error) {
        self.tie().report_refusal(error);
    }

    pub fn is_handing_over(&self) -> bool {
        self.is_handing_over
    }

    pub fn may_get_lanes(&self) -> bool {
        let tie = self.tie();
        tie.is_supervised || !tie.news.is_empty()
    }

    pub fn expect_exit(&self) {
        self.tie().expect_exit();
    }

    pub fn end(&mut self, normally: bool) {
        let mut tie = self.tie();
        tie.end(normally);
        tie.news.clear();
        drop(tie);
        self.keeper.iter().for_each(|keeper| keeper.call.raise());
    }
}

fn map_epoch(file: Fd) -> Result<Region> {
    Region::map(file, size_of::<u64>(), Access::Read)
}
