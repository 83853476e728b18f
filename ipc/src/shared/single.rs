//! A shared client's connection to one run of one target.

use std::sync::Arc;

use super::client_side::{ClientSide, Flush, Room};
use super::guards::{Loan, Patience};
use super::state::Core;
use crate::client::{Limits, Member, Single, Size};
use crate::error::Result;

#[derive(Clone)]
pub struct SharedSingle {
    pub core: Arc<Core<ClientSide>>,
    pub limits: Limits,
}

impl SharedSingle {
    pub fn new(single: Single) -> Result<Self> {
        single.connection()?.prepare_to_arm()?;
        let (poller, limits) = (single.connection()?.poller.try_clone()?, single.limits);
        Ok(Self { core: Core::new(ClientSide::new(single), poller), limits })
    }

    #[inline]
    pub fn loan(self, size: Size, patience: Patience) -> Result<Loan> {
        let space = match patience {
            Patience::Try => {
                let state = &mut *self.core.lock()?;
                state.side.try_loan(size, &mut state.sleepers)?
            }
            Patience::Wait(timeout) => self.core.wait(Room::new(size), timeout)?,
        };
        Ok(Loan::new(self.core, space, self.limits.terms(size)))
    }

    #[inline]
    pub async fn loan_async(self, size: Size) -> Result<Loan> {
        let space = self.core.wait_async(Room::new(size)).await?;
        Ok(Loan::new(self.core, space, self.limits.terms(size)))
    }

    /// Says whether no post is left.
    pub fn flush(&self, patience: Patience) -> Result<bool> {
        match patience {
            Patience::Try => self.core.lock()?.side.client.connection_unchecked().try_flush(),
            Patience::Wait(timeout) => self.core.wait(Flush::default(), timeout).map(|()| true),
        }
    }

    pub async fn flush_async(&self) -> Result<bool> {
        self.core.wait_async(Flush::default()).await.map(|()| true)
    }

    pub fn count_unconfirmed(&self) -> Result<u64> {
        Ok(self.core.lock()?.side.client.connection_unchecked().producer.unconfirmed())
    }
}

impl Member for SharedSingle {
    fn unconfirmed(&self) -> u64 {
        self.count_unconfirmed().unwrap_or(0)
    }

    /// Its guards own it.
    fn is_borrowed(&self) -> bool {
        false
    }
}
