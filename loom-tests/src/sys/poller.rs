//! An edge-triggered epoll whose wait never ends spuriously. So a lost wake-up is a
//! deadlock, which loom reports.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use super::Ordering;
use super::clock::Instant;
use super::descriptor::{Fd, HUNG_UP, READABLE, wraps_descriptor};
use super::interest::{Event, Interest};
use super::stop::unobserved;
use super::threads::{sleep_on, wake_sleepers};
use crate::error::Result;

wraps_descriptor!(Poller);

#[derive(Debug)]
pub struct Poller(Fd);

impl Poller {
    pub fn new() -> Result<Self> {
        Ok(Self(Fd::create()))
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self(self.0))
    }

    /// No socket is ever full, so there is no event for room.
    pub fn add(&self, fd: impl AsFd, interest: Interest, token: u64) -> Result<()> {
        let wanted = if let Interest::HangUp = interest { HUNG_UP } else { HUNG_UP | READABLE };
        let place = self.0.with(|poller| {
            poller.tokens.push(token);
            2 * (poller.tokens.len() - 1)
        });
        let source = Fd::of(fd);
        let pending = source.state().fetch_or(0, Ordering::Acquire) & wanted;
        source.with(|source| source.watchers.push((self.0, place, wanted)));
        if pending != 0 {
            self.0.state().fetch_or(pending << place, Ordering::Release);
            wake_sleepers();
        }
        Ok(())
    }

    pub fn remove(&self, fd: impl AsFd) {
        let source = Fd::of(fd);
        let watcher = source.with(|source| {
            let index = source.watchers.iter().position(|watcher| watcher.0 == self.0)?;
            Some(source.watchers.remove(index))
        });
        if let Some((_, place, wanted)) = watcher {
            self.0.state().fetch_and(!(wanted << place), Ordering::Relaxed);
        }
    }

    pub fn check(&self) -> Result<()> {
        Ok(())
    }

    pub fn wait<const N: usize>(
        &self,
        timeout: Option<Duration>,
    ) -> Result<impl ExactSizeIterator<Item = Event> + use<N>> {
        let (word, deadline) = (self.0.state(), timeout.map(|time| Instant::now() + time));
        let take = || unobserved(|| word.swap(0, Ordering::Acquire));
        let bits = match timeout {
            // Like an empty poll, a miss orders nothing.
            Some(Duration::ZERO) if word.load(Ordering::Relaxed) == 0 => 0,
            Some(Duration::ZERO) => take(),
            _ => loop {
                match take() {
                    0 if sleep_on(&[word], deadline) => {}
                    bits => break bits,
                }
            },
        };
        let tokens = self.0.with(|poller| poller.tokens.clone());
        let events = tokens.into_iter().zip((0..).step_by(2)).filter_map(|(token, place)| {
            let bits = bits >> place & (READABLE | HUNG_UP);
            (bits != 0).then_some(Event { token, hung_up: bits & HUNG_UP != 0 })
        });
        Ok(Vec::from_iter(events).into_iter())
    }
}

/// It does not wait: a model answers a request before it is made.
pub fn has_input(fd: impl AsFd, _: Duration) -> bool {
    Fd::of(fd).state().load(Ordering::Acquire) != 0
}

/// It does not wait either.
pub fn hangs_up(fd: impl AsFd, _: Duration) -> bool {
    Fd::of(fd).state().load(Ordering::Acquire) & HUNG_UP != 0
}

#[derive(Debug)]
pub struct Parker(Fd);

impl Parker {
    /// A new one each time, so that no earlier wake-up hides a lost one.
    pub fn of_this_thread() -> Result<Arc<Self>> {
        Ok(Arc::new(Self(Fd::create())))
    }

    /// Takes a wake-up, if there is one.
    pub fn was_woken(&self) -> bool {
        self.0.state().swap(0, Ordering::Acquire) != 0
    }

    pub fn park(&self, watched: Option<impl AsFd>, limit: Option<Duration>) -> bool {
        let fds = [Some(self.0), watched.map(Fd::of)];
        let words = Vec::from_iter(fds.into_iter().flatten().map(Fd::state));
        let deadline = limit.map(|time| Instant::now() + time);
        loop {
            if self.was_woken() {
                return false;
            }
            let is_readable =
                words.get(1).is_some_and(|set| set.fetch_or(0, Ordering::Acquire) != 0);
            if is_readable || !sleep_on(&words, deadline) {
                return is_readable;
            }
        }
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.0.raise(READABLE, |_| {});
    }
}
