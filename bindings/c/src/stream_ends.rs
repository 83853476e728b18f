//! What a handle keeps of each open stream.

use crossmem::{Error, ItemLoan, Kept, Replies, ReplyStream};

use crate::arguments::Patience;
use crate::status::{Failure, Result};

/// It is boxed, as C points into a small item.
pub(crate) struct Reading {
    pub replies: Replies<'static>,
    pub last: Option<Kept>,
}

pub(crate) struct Writing {
    pub loan: Option<ItemLoan<'static>>,
    pub stream: ReplyStream<'static>,
}

impl Writing {
    pub fn loan(&mut self, len: usize, timeout_ms: i64) -> Result<&mut ItemLoan<'static>> {
        self.loan = None;
        let loan = match Patience::of(timeout_ms) {
            Patience::Forever => self.stream.loan(len)?,
            Patience::None => self.stream.try_loan(len)?.ok_or(Error::TimedOut)?,
            Patience::For(limit) => self.stream.loan_timeout(len, limit)?,
        };
        // SAFETY: a loan points to the target, and borrows its stream only to be its one loan and
        // to end before it. The field above sees to both.
        Ok(self
            .loan
            .insert(unsafe { std::mem::transmute::<ItemLoan<'_>, ItemLoan<'static>>(loan) }))
    }

    pub fn commit(&mut self) -> Result {
        Ok(self.loan.take().ok_or_else(|| Failure::invalid("the stream has no loan"))?.send()?)
    }
}
