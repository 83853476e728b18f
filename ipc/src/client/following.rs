//! A plain client that follows a name or an ID.

use std::cell::{Cell, RefCell, RefMut};
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::time::Duration;

use super::connection::Connection;
use super::dial::{Dial, LOOK_INTERVAL};
use super::guards::{Loan, Router};
use super::members::{Member, Members, unless_lost};
use super::single::Single;
use super::size::{Limits, Size};
use crate::error::{Error, Result};
use crate::handle::{Origin, Readiness};
use crate::quota::Priority;
use crate::sys::{Instant, Interest, Poller};

/// A connection that stays where it is while the list around it changes, as guards point into it.
pub struct Anchored(NonNull<Single>);

// SAFETY: it owns its connection, which is `Send`.
unsafe impl Send for Anchored {}

impl Anchored {
    fn new(single: Single) -> Self {
        Self(NonNull::from(Box::leak(Box::new(single))))
    }

    fn get(&self) -> &Single {
        // SAFETY: it lives until `self` is dropped.
        unsafe { self.0.as_ref() }
    }

    /// No guard may borrow it.
    pub fn into_single(self) -> Single {
        // SAFETY: it came from a box, which is not freed again.
        *unsafe { Box::from_raw(std::mem::ManuallyDrop::new(self).0.as_ptr()) }
    }
}

impl Drop for Anchored {
    fn drop(&mut self) {
        // SAFETY: it came from a box. It is dropped with its client, or else while no guard borrows it.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

impl Member for Anchored {
    fn unconfirmed(&self) -> u64 {
        self.get().connection_unchecked().producer.unconfirmed()
    }

    fn is_borrowed(&self) -> bool {
        self.get().connection_unchecked().producer.has_guards()
    }
}

pub struct Following {
    members: RefCell<Members<Anchored>>,
    /// Those of the first member.
    pub limits: Limits,
    /// It holds the epoll set of each member.
    pub poller: Poller,
    readiness: RefCell<Readiness>,
    /// How the last loan was allowed to wait. One that must move to another member waits likewise.
    last_wait: Cell<(Priority, Option<Duration>)>,
    origin: Origin,
}

impl Following {
    pub fn connect(dial: &Dial, timeout: Option<Duration>) -> Result<Self> {
        let (mut members, poller) = (Members::new(dial.clone()), Poller::new()?);
        let first = || Ok(members.pick(false, |single| adopt(single, &poller))?.0.get().limits);
        let limits = dial.persist(timeout, first)?;
        Ok(Self {
            members: members.into(),
            limits,
            poller,
            readiness: RefCell::default(),
            last_wait: Cell::new((Priority::Try, None)),
            origin: Origin::here(),
        })
    }

    pub fn into_members(self) -> Result<Members<Anchored>> {
        drop(self.members()?);
        Ok(self.members.into_inner())
    }

    #[inline(always)]
    fn members(&self) -> Result<RefMut<'_, Members<Anchored>>> {
        if self.origin.is_here() { Ok(self.members.borrow_mut()) } else { Err(Error::Forked) }
    }

    /// The member for this message, if there is no choice and nothing has changed.
    #[inline(always)]
    pub fn at_hand(
        &self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Option<&Single> {
        self.last_wait.set((priority, timeout));
        let member = self.members.try_borrow().ok()?.at_hand(size.is_one_way)?.0;
        // SAFETY: the connection is dropped only with `self`, or when no guard refers to it.
        Some(unsafe { member.as_ref() })
    }

    fn loan_from_member(
        &self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Loan<'_>> {
        let mut members = self.members()?;
        let (member, takes_posts) =
            members.pick(size.is_one_way, |single| adopt(single, &self.poller))?;
        // SAFETY: the connection is dropped only with `self`, or when no guard refers to it.
        let single: &Single = unsafe { member.0.as_ref() };
        let loan =
            single.loan_quickly(size).map_or_else(|| single.loan(size, priority, timeout), Ok);
        Ok(loan?.routed_by(Some(self), takes_posts))
    }

    pub fn loan(
        &self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Loan<'_>> {
        match self.loan_from_member(size, priority, timeout) {
            Err(error) => self.loan_after(error, size, priority, timeout),
            loan => loan,
        }
    }

    #[cold]
    fn loan_after(
        &self,
        error: Error,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Loan<'_>> {
        if !(error.is_unsent() || matches!(error, Error::NoDaemon(_))) {
            return Err(error);
        }
        let (dial, started) = (self.members()?.dial.clone(), Instant::now());
        let left = || timeout.map(|timeout| timeout.saturating_sub(started.elapsed()));
        let limit = if priority == Priority::Try { Some(Duration::ZERO) } else { timeout };
        dial.persist(limit, || self.loan_from_member(size, priority, left()))
    }

    /// `flush` says whether a connection has no post left.
    pub fn flush(&self, flush: impl Fn(&mut Connection) -> Result<bool>) -> Result<bool> {
        let (mut members, mut is_flushed) = (self.members()?, true);
        for member in members.working() {
            is_flushed &= unless_lost(flush(&mut *member.get().connection()?))?;
        }
        if is_flushed { members.report_losses().map(|()| true) } else { Ok(false) }
    }

    pub fn unconfirmed(&self) -> u64 {
        self.members.borrow().unconfirmed()
    }

    pub fn arm(&self) -> Result<()> {
        let (mut members, mut readiness) = (self.members()?, self.readiness.borrow_mut());
        readiness.prepare(&self.poller)?;
        readiness.prepare_timer(&self.poller)?;
        readiness.arm();
        while self.poller.wait::<16>(Some(Duration::ZERO))?.len() == 16 {}
        members.working().try_for_each(|member| member.get().connection()?.arm_for_all())?;
        if members.notice_ends() {
            readiness.raise();
        } else if !members.takes_messages() {
            readiness.raise_after(LOOK_INTERVAL);
        }
        Ok(())
    }
}

fn adopt(single: Single, poller: &Poller) -> Result<Anchored> {
    poller.add(single.connection()?.poller.as_fd(), Interest::Input, 0)?;
    Ok(Anchored::new(single))
}

impl Router for Following {
    fn loan_again(&self, size: Size) -> Result<Loan<'_>> {
        let (priority, timeout) = self.last_wait.get();
        self.loan(size, priority, timeout)
    }
}
