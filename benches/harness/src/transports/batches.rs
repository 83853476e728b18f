//! crossmem's posts and topics, sent and read in batches.

use std::ops::{DerefMut, Range};

use anyhow::{Context, Result, bail, ensure};
use crossmem::{Batch, BatchLoan, Client, Publisher, Size, Subscriber, Target, batch_len};

use crate::payload::{self, TORN};
use crate::transport::{END, Outcome, Receiver, Round, Sender};

/// A sending handle, with the size of a message and how many make a batch.
pub struct Batching<H>(pub H, pub usize, pub u32);

pub trait SendsBatches {
    /// Loans `len` bytes, and sends each of `values` in `size` bytes of them.
    fn send(&self, len: usize, size: usize, values: impl Iterator<Item = u64>) -> Result<()>;
}

impl SendsBatches for Client {
    #[inline(always)]
    fn send(&self, len: usize, size: usize, values: impl Iterator<Item = u64>) -> Result<()> {
        Ok(fill(self.loan(Size::new(len).one_way())?.into_batch(), size, values)?.post()?)
    }
}

impl SendsBatches for Publisher {
    #[inline(always)]
    fn send(&self, len: usize, size: usize, values: impl Iterator<Item = u64>) -> Result<()> {
        Ok(fill(self.loan(len)?.into_batch(), size, values)?.publish()?)
    }
}

#[inline(always)]
fn fill<L: DerefMut<Target = [u8]>>(
    mut batch: BatchLoan<L>,
    size: usize,
    values: impl Iterator<Item = u64>,
) -> Result<BatchLoan<L>> {
    for value in values {
        payload::write(batch.push(size).context("the batch is full")?, value);
    }
    Ok(batch)
}

impl<H: SendsBatches> Sender for Batching<H> {
    fn call(&mut self, _: u64) -> Result<u64> {
        bail!("calls are not batched")
    }

    fn post(&mut self, value: u64) -> Result<()> {
        self.0.send(batch_len([self.1]), self.1, [value].into_iter())
    }

    #[inline(always)]
    fn post_all(&mut self, values: Range<u64>) -> Result<()> {
        let &mut Self(ref handle, size, count) = self;
        let (len, end) = (batch_len((0..count).map(|_| size)), values.end);
        for first in (values.start..end).step_by(count as usize) {
            handle.send(len, size, first..end.min(first + u64::from(count)))?;
        }
        Ok(())
    }
}

/// A receiving handle.
pub struct Gathering<H>(pub H);

pub trait ReadsBatches {
    /// Waits for a batch, and gives it to `read`.
    fn receive(&self, read: impl FnOnce(Batch<'_>) -> Option<u64>) -> Result<Option<u64>>;
}

impl ReadsBatches for Target {
    #[inline(always)]
    fn receive(&self, read: impl FnOnce(Batch<'_>) -> Option<u64>) -> Result<Option<u64>> {
        Ok(read(self.receive()?.batch(usize::MAX)))
    }
}

impl ReadsBatches for Subscriber {
    #[inline(always)]
    fn receive(&self, read: impl FnOnce(Batch<'_>) -> Option<u64>) -> Result<Option<u64>> {
        Ok(read(self.batch(&self.receive()?, usize::MAX)))
    }
}

impl<H: ReadsBatches> Receiver for Gathering<H> {
    fn answer(&mut self) -> Result<u64> {
        bail!("calls are not batched")
    }

    fn take(&mut self) -> Result<u64> {
        bail!("batches have their own loop")
    }

    fn run(&mut self, round: &Round) -> Result<Outcome> {
        let (mut messages, mut sum) = (0, 0_u64);
        loop {
            let last = self.0.receive(|batch| {
                for value in batch.map(payload::read) {
                    if value >= TORN {
                        return Some(value);
                    }
                    (messages, sum) = (messages + 1, sum.wrapping_add(value));
                }
                None
            })?;
            if let Some(last) = last {
                ensure!(last == END, "a post arrived torn");
                return Ok(Outcome { messages, sum, ..Outcome::ending_now(round) });
            }
        }
    }
}
