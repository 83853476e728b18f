//! A thread that attends to svcd for a handle, however busy the program is. It carries no messages.

use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use super::svc::Svc;
use crate::error::{Context, Result};
use crate::sys::{Event, Instant, Interest, Mutex, Packets, Poller, Signal, sleep, spawn_quietly};

/// The poller's token for svcd's sockets, and for a keeper's signals.
pub const REGISTRATION: u64 = u64::MAX;
/// How long a svcd that has ended is left to be restarted by others, and the time between two tries.
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_millis(500);
pub const RETRY: Duration = Duration::from_millis(2);

/// A handle's connection to svcd.
pub trait Attended: Send + 'static {
    /// Whether it has to find each new svcd. Otherwise that finds it.
    const DIALS: bool;

    /// `None` once it has ended.
    fn attend(&mut self, poller: &Poller, events: impl Iterator<Item = Event>) -> Option<Outlook>;

    /// Takes a connection to a new svcd, if it dials.
    fn dial(&mut self, _socket: Packets, _poller: &Poller) {}
}

#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub has_news: bool,
    pub has_svcd: bool,
    /// Something is left to do that no event will announce.
    pub must_retry: bool,
}

#[derive(Debug)]
pub struct Keeper {
    /// It watches the connection's sockets.
    pub poller: Poller,
    /// Has the thread look at the connection.
    pub call: Signal,
    /// Tells the handle that there is news.
    pub news: Signal,
}

impl Keeper {
    pub fn new() -> Result<Arc<Self>> {
        let keeper = Self { poller: Poller::new()?, call: Signal::new()?, news: Signal::new()? };
        keeper.poller.add(&keeper.call, Interest::Input, REGISTRATION)?;
        Ok(Arc::new(keeper))
    }

    /// `call_attention` reaches a handle that does not sleep.
    pub fn start(
        self: &Arc<Self>,
        attended: Weak<Mutex<impl Attended>>,
        svc: Svc,
        call_attention: impl Fn() + Send + 'static,
    ) -> Result<()> {
        let keeper = Arc::clone(self);
        spawn_quietly("crossmem-keeper", move || _ = keeper.run(&attended, &svc, call_attention))
            .context("start a thread with clone3(2) or clone(2)")
    }

    /// Ends with the connection.
    fn run<A: Attended>(
        &self,
        attended: &Weak<Mutex<A>>,
        svc: &Svc,
        call_attention: impl Fn(),
    ) -> Option<()> {
        // A time, as other events must not put it off.
        let (mut limit, mut delay, mut dial_at) = (None, FIRST_DELAY, None);
        loop {
            let events = self.poller.check().and_then(|()| self.poller.wait::<64>(limit)).ok()?;
            let outlook = with_locked(attended, |attended| attended.attend(&self.poller, events))??;
            if outlook.has_news {
                self.news.raise();
                call_attention();
            }
            if outlook.has_svcd || !(A::DIALS || svc.starts_on_demand()) {
                (delay, dial_at) = (FIRST_DELAY, None);
            } else if *dial_at.get_or_insert_with(|| Instant::now() + delay) <= Instant::now() {
                // That may start one. After a failure, the next try may fare better.
                if let Ok(socket) = svc.connect() {
                    with_locked(attended, |attended| attended.dial(socket, &self.poller))?;
                }
                delay = (2 * delay).min(LONGEST_DELAY);
                dial_at = Some(Instant::now() + delay);
            }
            limit = dial_at.map(|time| time - Instant::now());
            if outlook.must_retry {
                // Not a wait for events, as a send that fails can make one.
                sleep(RETRY);
                limit = Some(Duration::ZERO);
            }
        }
    }
}

fn with_locked<A, T>(attended: &Weak<Mutex<A>>, act: impl FnOnce(&mut A) -> T) -> Option<T> {
    Some(act(&mut attended.upgrade()?.lock().unwrap_or_else(PoisonError::into_inner)))
}
