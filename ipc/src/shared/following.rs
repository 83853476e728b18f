//! A shared client that follows a name or an ID.

use std::future::poll_fn;
use std::sync::{Arc, PoisonError, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::client_side::ClientSide;
use super::driver::{Driven, Driver, Scope};
use super::guards::{Loan, Patience, Router};
use super::single::SharedSingle;
use super::state::Core;
use crate::client::{LOOK_INTERVAL, Members, Single, Size, unless_lost};
use crate::error::{Context, Error, Result};
use crate::handle::Origin;
use crate::sys::{
    Instant, Interest, Mutex, MutexGuard, Poller, Signal, duplicate, sleep, spawn_quietly,
};

pub struct Following {
    members: Mutex<Members<SharedSingle>>,
    cores: Arc<Cores>,
    /// The tasks that wait for a target. A thread that wakes them runs while there are any.
    pausing: Arc<Mutex<Vec<Waker>>>,
    origin: Origin,
}

/// Every connection that a guard or the client still has. One driver serves them all.
///
/// Each of them keeps this, so a driver lasts as long as any guard does.
struct Cores {
    /// With the number of drivers.
    list: Mutex<(Vec<Weak<Core<ClientSide>>>, usize)>,
    /// It holds the epoll set of each.
    poller: Poller,
    closed_signal: Arc<Signal>,
    origin: Origin,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cores {
    fn adopt(self: &Arc<Self>, single: Single) -> Result<SharedSingle> {
        let member = SharedSingle::new(single)?;
        self.poller.add(member.core.descriptor(), Interest::Input, 0)?;
        let (cores, drivers) = &mut *lock(&self.list);
        let mut state = member.core.lock()?;
        state.drivers.extend(std::iter::repeat_n(Scope::All, *drivers));
        state.side.company = Some(Arc::clone(self) as _);
        drop(state);
        cores.retain(|core| core.strong_count() > 0);
        cores.push(Arc::downgrade(&member.core));
        Ok(member)
    }

    /// Gives them all, after changing the number of drivers.
    fn all(&self, more_drivers: isize) -> Vec<Arc<Core<ClientSide>>> {
        let (cores, drivers) = &mut *lock(&self.list);
        *drivers = drivers.saturating_add_signed(more_drivers);
        cores.iter().filter_map(Weak::upgrade).collect()
    }
}

impl Driven for Cores {
    fn dispatch(&self) -> bool {
        if !self.origin.is_here() {
            return false;
        }
        while self.poller.wait::<16>(Some(Duration::ZERO)).is_ok_and(|events| events.len() == 16) {}
        self.all(0).iter().all(|core| core.dispatch())
    }

    fn lose_driver(&self, scope: Scope) {
        if self.origin.is_here() {
            self.all(-1).iter().for_each(|core| core.lose_driver(scope));
        }
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        if self.origin.is_here() {
            self.closed_signal.raise();
        }
    }
}

impl Following {
    pub fn new<M>(members: Members<M>, into_single: impl Fn(M) -> Single) -> Result<Arc<Self>> {
        let (poller, closed_signal, origin) =
            (Poller::new()?, Arc::new(Signal::new()?), Origin::here());
        poller.add(&*closed_signal, Interest::Input, 0)?;
        let cores =
            Arc::new(Cores { list: Mutex::new((Vec::new(), 0)), poller, closed_signal, origin });
        let members = Mutex::new(members.convert(|member| cores.adopt(into_single(member)))?);
        Ok(Arc::new(Self { members, cores, pausing: Arc::new(Mutex::new(Vec::new())), origin }))
    }

    #[inline]
    pub fn members(&self) -> Result<MutexGuard<'_, Members<SharedSingle>>> {
        if self.origin.is_here() { Ok(lock(&self.members)) } else { Err(Error::Forked) }
    }

    #[inline]
    fn pick(&self, size: Size) -> Result<(SharedSingle, bool)> {
        let mut members = self.members()?;
        let (member, takes_posts) =
            members.pick(size.is_one_way, |single| self.cores.adopt(single))?;
        Ok((member.clone(), takes_posts))
    }

    #[inline]
    pub fn loan(self: &Arc<Self>, size: Size, mut patience: Patience) -> Result<Loan> {
        let (mut started, limit) = (
            None,
            if let Patience::Wait(timeout) = patience { timeout } else { Some(Duration::ZERO) },
        );
        loop {
            let loan = self
                .pick(size)
                .and_then(|(member, takes_posts)| Ok((member.loan(size, patience)?, takes_posts)));
            let error = match loan {
                Ok((loan, takes_posts)) => {
                    return Ok(loan.routed_by(Arc::clone(self) as _, patience, takes_posts));
                }
                Err(error) => error,
            };
            sleep(self.pause_after(error, &mut started, limit)?);
            if let (Patience::Wait(timeout), Some(started)) = (&mut patience, started) {
                *timeout = limit.map(|limit| limit.saturating_sub(started.elapsed()));
            }
        }
    }

    pub async fn loan_async(self: &Arc<Self>, size: Size) -> Result<Loan> {
        let mut started = None;
        loop {
            let error = match self.pick(size) {
                Ok((member, takes_posts)) => match member.loan_async(size).await {
                    Ok(loan) => {
                        return Ok(loan.routed_by(
                            Arc::clone(self) as _,
                            Patience::Try,
                            takes_posts,
                        ));
                    }
                    Err(error) => error,
                },
                Err(error) => error,
            };
            if !self.pause_after(error, &mut started, None)?.is_zero() {
                self.pause().await?;
            }
        }
    }

    /// The first failure may only mean that one member has ended, so it gets another try at once.
    #[cold]
    fn pause_after(
        &self,
        error: Error,
        started: &mut Option<Instant>,
        limit: Option<Duration>,
    ) -> Result<Duration> {
        if !(error.is_unsent() || matches!(error, Error::NoDaemon(_))) {
            return Err(error);
        }
        let Some(started) = started else {
            *started = Some(Instant::now());
            return Ok(Duration::ZERO);
        };
        let dial = self.members()?.dial.clone();
        dial.pause_after(error, started.elapsed(), limit)
    }

    /// Any executor can wait for this, as it needs no timer.
    async fn pause(&self) -> Result<()> {
        let mut has_paused = false;
        poll_fn(|context| {
            if std::mem::replace(&mut has_paused, true) {
                return Poll::Ready(Ok(()));
            }
            let mut wakers = lock(&self.pausing);
            if wakers.is_empty() {
                let pausing = Arc::clone(&self.pausing);
                let wake_later = move || {
                    sleep(LOOK_INTERVAL);
                    let due = std::mem::take(&mut *lock(&pausing));
                    due.into_iter().for_each(Waker::wake);
                };
                spawn_quietly("crossmem-pause", wake_later).context("start a thread")?;
            }
            wakers.push(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    fn working(&self) -> Result<Vec<SharedSingle>> {
        Ok(self.members()?.working().cloned().collect())
    }

    pub fn flush(&self, patience: Patience) -> Result<bool> {
        let (started, mut is_flushed) = (Instant::now(), true);
        for member in self.working()? {
            is_flushed &= unless_lost(member.flush(match patience {
                Patience::Wait(Some(timeout)) => {
                    Patience::Wait(Some(timeout.saturating_sub(started.elapsed())))
                }
                patience => patience,
            }))?;
        }
        if is_flushed { self.members()?.report_losses().map(|()| true) } else { Ok(false) }
    }

    pub async fn flush_async(&self) -> Result<()> {
        for member in self.working()? {
            unless_lost(member.flush_async().await)?;
        }
        self.members()?.report_losses()
    }

    pub fn driver(&self) -> Result<Driver> {
        // So that no member joins meanwhile.
        let _members = self.members()?;
        let descriptor = duplicate(&self.cores.poller)?;
        for core in self.cores.all(1) {
            core.lock()?.drivers.push(Scope::All);
        }
        let (handle, _closed_signal) =
            (Arc::downgrade(&self.cores) as _, Arc::clone(&self.cores.closed_signal));
        Ok(Driver { handle, descriptor, scope: Scope::All, _closed_signal })
    }
}

impl Router for Following {
    fn loan_again(self: Arc<Self>, size: Size, patience: Patience) -> Result<Loan> {
        self.loan(size, patience)
    }
}
