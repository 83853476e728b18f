//! A client's connection to one run of one target.

use std::time::Duration;

use super::connection::Connection;
use super::guards::Loan;
use super::size::{Limits, Size};
use crate::abi::{INLINE_BYTES, Notice, Quota, Roster, header};
use crate::error::Result;
use crate::handle::{Entered, Origin, ProcessCell};
use crate::quota::{Pool, Priority};
use crate::sys::{Ordering, Pinned, failpoint};

pub struct Single {
    connection: ProcessCell<Connection>,
    pub limits: Limits,
    /// That of the target's entry.
    pub token: u64,
}

impl Single {
    pub fn new(origin: Origin, connection: Connection, token: u64) -> Self {
        let limits = Limits::of(&connection.producer.lane.geometry);
        Self { connection: ProcessCell::new(origin, connection), limits, token }
    }

    /// From the lease. It may fail where [`Self::loan`] would not.
    #[inline(always)]
    pub fn loan_quickly(&self, size: Size) -> Option<Loan<'_>> {
        let (len, terms) = (size.charged(), self.limits.terms(size));
        let producer = &mut self.connection.enter().filter(|_| len <= self.limits.pooled)?.producer;
        let guard = |place, bytes| Some(Loan::new(&self.connection, place, bytes, terms));
        // Twice, so that a small message's way is compiled without the arena.
        if len <= INLINE_BYTES {
            let place = producer.loan_quickly(size.request(), Quota::one(0))?;
            guard(place, producer.lane.request(&place))
        } else {
            let place = producer.loan_quickly(size.request(), Quota::for_message(len))?;
            guard(place, producer.lane.request(&place))
        }
    }

    pub fn loan(
        &self,
        size: Size,
        priority: Priority,
        timeout: Option<Duration>,
    ) -> Result<Loan<'_>> {
        let mut connection = self.connection()?;
        self.limits.check(size)?;
        let place = connection.loan(size, priority, timeout)?;
        let bytes = connection.producer.lane.request(&place);
        Ok(Loan::new(&self.connection, place, bytes, self.limits.terms(size)))
    }

    pub fn probe(&self) -> Probe {
        let producer = &self.connection_unchecked().producer;
        let notice = producer.lane.region.pin(header::NOTICE);
        Probe { pool: producer.pool.clone(), account: producer.lane.account, notice }
    }

    /// For a caller that has made sure that this is not a forked child.
    #[inline(always)]
    pub fn connection_unchecked(&self) -> Entered<'_, Connection> {
        self.connection.enter_anywhere()
    }

    #[inline(always)]
    pub fn connection(&self) -> Result<Entered<'_, Connection>> {
        self.connection.try_enter()
    }
}

impl Drop for Single {
    /// What has been sent is still delivered.
    fn drop(&mut self) {
        if let Ok(connection) = self.connection() {
            failpoint("client.leave.hanging_up");
            connection.producer.lane.wire.shut_down();
        }
    }
}

/// What can be seen of a connection without entering it.
#[derive(Debug)]
pub struct Probe {
    pool: Pool,
    account: u32,
    notice: Pinned<1>,
}

impl Probe {
    #[inline(always)]
    fn has_ended(&self) -> bool {
        Notice(self.notice[0].load(Ordering::Relaxed)).is_ended()
    }

    #[inline(always)]
    pub fn takes_messages(&self) -> bool {
        self.pool.is_active() && !self.has_ended()
    }

    /// Whether the target will do no more.
    pub fn is_over(&self) -> bool {
        self.pool.life().is_over() || self.has_ended()
    }

    #[inline(always)]
    pub fn roster(&self) -> Roster {
        self.pool.roster()
    }

    #[inline]
    pub fn has_own_messages(&self) -> bool {
        self.pool.used_by(self.account) != Quota::NONE
    }

    /// The messages and loans of all the target's clients.
    pub fn load(&self) -> u32 {
        self.pool.totals(None).used.elements
    }
}
