//! A thread that attends to svcd for a target, however busy the program is. It carries no messages.

use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use super::svc::Svc;
use super::tie::{REGISTRATION, Tie};
use crate::error::{Context, Result};
use crate::sys::{Interest, Mutex, Poller, Signal, spawn_quietly};

/// How long a svcd that has ended is left to be restarted by others, and the time between two tries.
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(2);
const HANDOVER_RETRY: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Keeper {
    /// It watches the tie's sockets.
    pub poller: Poller,
    /// Has the thread look at the tie.
    pub call: Signal,
    /// Tells the target that the tie has news.
    pub news: Signal,
}

impl Keeper {
    pub fn new() -> Result<Arc<Self>> {
        let keeper = Self { poller: Poller::new()?, call: Signal::new()?, news: Signal::new()? };
        keeper.poller.add(&keeper.call, Interest::Input, REGISTRATION)?;
        Ok(Arc::new(keeper))
    }

    /// `call_attention` reaches a target that does not sleep.
    pub fn start(
        self: &Arc<Self>,
        tie: Weak<Mutex<Tie>>,
        svc: Svc,
        call_attention: impl Fn() + Send + 'static,
    ) -> Result<()> {
        let keeper = Arc::clone(self);
        spawn_quietly("crossmem-keeper", move || _ = keeper.run(&tie, &svc, call_attention))
            .context("start a thread")
    }

    /// Ends with the tie.
    fn run(&self, tie: &Weak<Mutex<Tie>>, svc: &Svc, call_attention: impl Fn()) -> Option<()> {
        let (mut limit, mut delay) = (None, None::<Duration>);
        loop {
            let is_due = self.poller.wait::<4>(limit).ok()?.len() == 0;
            let (has_svcd, is_handing_over) = self.attend(&*tie.upgrade()?, &call_attention)?;
            if !has_svcd && is_due && delay.is_some() {
                // That starts one. The next try may fare better.
                let _ = svc.connect();
                delay = delay.map(|delay| (2 * delay).min(LONGEST_DELAY));
            }
            delay = (!has_svcd && svc.starts_on_demand()).then(|| delay.unwrap_or(FIRST_DELAY));
            limit = if is_handing_over { Some(HANDOVER_RETRY) } else { delay };
        }
    }

    /// Gives whether the tie has a svcd, and whether it is handing over to it. `None` once it has ended.
    fn attend(&self, tie: &Mutex<Tie>, call_attention: impl Fn()) -> Option<(bool, bool)> {
        let mut tie = tie.lock().unwrap_or_else(PoisonError::into_inner);
        tie.serve(&self.poller);
        if !tie.news.is_empty() {
            self.news.raise();
            call_attention();
        }
        (!tie.has_ended).then(|| (tie.has_svcd(), tie.is_handing_over()))
    }
}
