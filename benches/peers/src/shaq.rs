//! shaq at its best: single-producer queues of items of one size, written in place and read in batches.
//! It spins where crossmem does, and otherwise waits in its own way.

use std::collections::VecDeque;
use std::fs::File;
use std::hint::spin_loop;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};
use crossmem_harness::payload;
use crossmem_harness::transport::{Receiver, Sender, Setup, Transport, Variation, WaitMode};
use shaq::spsc::{Consumer, Producer, minimum_file_size};

const QUEUE_BYTES: usize = 1 << 20;
const READ_AT_ONCE: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub struct Shaq;

impl Transport for Shaq {
    fn name(&self) -> &'static str {
        "shaq"
    }

    fn supports(&self, setup: &Setup) -> bool {
        [64, 368, 4096].contains(&setup.size)
    }

    fn batches(&self, setup: &Setup) -> bool {
        matches!(setup.variation, Variation::Batches(_)) && self.supports(setup)
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        Ok(open(setup, true)?)
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(open(setup, false)?)
    }
}

trait Ends: Sender + Receiver {}

impl<const N: usize> Ends for End<N> {}

fn open(setup: &Setup, is_receiver: bool) -> Result<Box<dyn Ends>> {
    Ok(match setup.size {
        64 => Box::new(End::<64>::new(setup, is_receiver)?),
        368 => Box::new(End::<368>::new(setup, is_receiver)?),
        4096 => Box::new(End::<4096>::new(setup, is_receiver)?),
        size => bail!("shaq has no queue for items of {size} bytes"),
    })
}

#[repr(align(64))]
struct Item<const N: usize>([u8; N]);

struct End<const N: usize> {
    output: Producer<Item<N>>,
    input: Consumer<Item<N>>,
    /// The values of the items that it has read, and has yet to give.
    values: VecDeque<u64>,
    spins: bool,
    written_at_once: usize,
}

impl<const N: usize> End<N> {
    fn new(setup: &Setup, is_receiver: bool) -> Result<Self> {
        let file =
            |way| File::options().read(true).write(true).create(is_receiver).open(setup.path(way));
        let (there, back) = (file("there")?, file("back")?);
        let bytes = minimum_file_size::<Item<N>>((QUEUE_BYTES / N).next_power_of_two());
        // SAFETY: the receiver comes first and makes both queues. Each has one end of either kind, with the same items.
        let (output, input) = unsafe {
            match is_receiver {
                true => (Producer::create(&back, bytes)?, Consumer::create(&there, bytes)?),
                false => (Producer::join(&there)?, Consumer::join(&back)?),
            }
        };
        let written_at_once =
            if let Variation::Batches(count) = setup.variation { count } else { 1 };
        Ok(Self {
            output,
            input,
            values: VecDeque::with_capacity(READ_AT_ONCE.get()),
            spins: setup.wait == WaitMode::Spin,
            written_at_once: written_at_once as usize,
        })
    }

    /// Publishes all of `values` at once, unless the queue fills up.
    #[inline(always)]
    fn write(&mut self, values: impl Iterator<Item = u64>) {
        let mut batch = self.output.write_batch();
        for value in values {
            loop {
                // SAFETY: the item is written whole before the batch is dropped.
                if let Some(item) = unsafe { batch.try_as_mut() } {
                    // SAFETY: shared memory starts as zeros, so every byte of it is initialised.
                    break payload::write(unsafe { &mut item.assume_init_mut().0 }, value);
                }
                drop(batch);
                spin_loop();
                batch = self.output.write_batch();
            }
        }
    }
}

impl<const N: usize> Sender for End<N> {
    #[inline(always)]
    fn call(&mut self, value: u64) -> Result<u64> {
        self.post(value)?;
        self.take()
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        self.write([value].into_iter());
        Ok(())
    }

    #[inline(always)]
    fn post_all(&mut self, values: Range<u64>) -> Result<()> {
        for first in values.clone().step_by(self.written_at_once) {
            self.write(first..values.end.min(first + self.written_at_once as u64));
        }
        Ok(())
    }
}

impl<const N: usize> Receiver for End<N> {
    #[inline(always)]
    fn answer(&mut self) -> Result<u64> {
        let value = self.take()?;
        self.post(value).map(|()| value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        loop {
            if let Some(value) = self.values.pop_front() {
                return Ok(value);
            }
            let batch = match self.spins {
                true => self.input.try_reserve_read_batch(READ_AT_ONCE),
                false => {
                    self.input.reserve_read_batch_timeout(READ_AT_ONCE, Duration::from_secs(1)).ok()
                }
            };
            match batch {
                Some(batch) => self.values.extend(batch.iter().map(|item| payload::read(&item.0))),
                None => spin_loop(),
            }
        }
    }
}
