//! The floor: a bare mailbox and a bare ring, with no checks, limits, sleeping or recovery.
//!
//! ```text
//! mailbox   step | payload           a large reply overwrites its request
//! ring      written | read | slots   each count has a cache line of its own
//! ```
//!
//! As a broadcast ring, it waits for no reader.

use std::fs::File;
use std::hint::spin_loop;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::payload;
use crate::transport::{END, Pattern, Receiver, Sender, Setup, Transport};

pub const FLOOR: &str = "floor";

const LETTER: usize = 16;
/// A cache line's distance from the cores depends on its address, so one mailbox would
/// give another figure in each run.
const MAILBOXES: u64 = 16;
const WRITTEN: usize = 0;
const READ: usize = 128;
const SLOTS: usize = 4096;
/// The fastest of the sizes tried: large enough to keep the ends apart, and within L2.
const RING_BYTES: usize = 1 << 20;
const LINE_BYTES: usize = 64;
/// Each look at the other end's count takes a cache line from it, so let it get ahead.
const PAUSES_PER_LOOK: u32 = 32;

pub struct Floor;

impl Transport for Floor {
    fn name(&self) -> &'static str {
        FLOOR
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let memory = File::from(memfd_create("floor", MFdFlags::MFD_CLOEXEC)?);
        let shared = format!("/proc/{}/fd/{}", std::process::id(), memory.as_raw_fd());
        std::os::unix::fs::symlink(shared, setup.path("floor"))?;
        let end = End::new(memory, setup)?;
        Ok(if setup.pattern == Pattern::Publish {
            Box::new(Absent { _ring: end })
        } else {
            Box::new(end)
        })
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(Box::new(End::new(
            File::options().read(true).write(true).open(setup.path("floor"))?,
            setup,
        )?))
    }
}

/// Keeps a broadcast ring, and never reads it.
struct Absent {
    _ring: End,
}

impl Receiver for Absent {
    fn answer(&mut self) -> Result<u64> {
        Ok(END)
    }

    fn take(&mut self) -> Result<u64> {
        Ok(END)
    }
}

struct End {
    map: MmapRaw,
    _memory: File,
    size: usize,
    stride: usize,
    slots: u64,
    /// This end's count of messages.
    count: u64,
    /// How far this end may go before it looks at the other's count again.
    limit: u64,
    offset: usize,
}

impl End {
    fn new(memory: File, setup: &Setup) -> Result<Self> {
        let (size, is_broadcast) = (setup.size, setup.pattern == Pattern::Publish);
        let stride = size.next_multiple_of(LINE_BYTES);
        let slots =
            (RING_BYTES / stride).max(if is_broadcast { 2 } else { 2 * MAILBOXES as usize });
        memory.set_len((SLOTS + slots * stride) as u64)?;
        let map = MmapOptions::new().populate().map_raw(&memory)?;
        Ok(Self {
            map,
            _memory: memory,
            size,
            stride,
            slots: slots as u64,
            count: 0,
            limit: if is_broadcast { u64::MAX } else { 0 },
            offset: 0,
        })
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: the offsets are aligned and within the mapping, and no payload covers them.
        unsafe { AtomicU64::from_ptr(self.map.as_mut_ptr().add(offset).cast()) }
    }

    /// # Safety
    ///
    /// The payload at `offset` must lie in the mapping, and be this end's by the counts.
    #[inline(always)]
    unsafe fn payload(&mut self, offset: usize) -> &mut [u8] {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().add(offset), self.size) }
    }

    /// The next one. Each begins a pair of cache lines, which the CPU fetches together.
    #[inline(always)]
    fn mailbox(&self) -> usize {
        (self.count / 2 % MAILBOXES) as usize
            * (LETTER + self.size).next_multiple_of(2 * LINE_BYTES)
    }

    /// A small reply is faster in a mailbox of its own, and a large one in its request's.
    #[inline(always)]
    fn mailbox_for_reply(&self, mailbox: usize) -> usize {
        if LETTER + self.size <= 2 * LINE_BYTES { mailbox + RING_BYTES / 2 } else { mailbox }
    }

    /// With no pause instruction, which costs more than it saves here.
    #[inline(always)]
    fn await_step(&self, mailbox: usize, step: u64) {
        while self.word(mailbox).load(Ordering::Acquire) != step {}
    }

    /// Waits until the other end's count, plus `lead`, is ahead of this one's.
    #[cold]
    fn await_limit(&mut self, word: usize, lead: u64) {
        loop {
            self.limit = self.word(word).load(Ordering::Acquire) + lead;
            if self.limit > self.count {
                return;
            }
            (0..PAUSES_PER_LOOK).for_each(|_| spin_loop());
        }
    }

    #[inline(always)]
    fn next_slot(&mut self) -> usize {
        let offset = self.offset;
        self.offset = if offset + self.stride == self.slots as usize * self.stride {
            0
        } else {
            offset + self.stride
        };
        self.count += 1;
        SLOTS + offset
    }
}

impl Sender for End {
    #[inline(always)]
    fn call(&mut self, value: u64) -> Result<u64> {
        let mailbox = self.mailbox();
        // SAFETY: the step is even, and so the sender's.
        payload::write(unsafe { self.payload(mailbox + LETTER) }, value);
        self.word(mailbox).store(self.count + 1, Ordering::Release);
        self.count += 2;
        let mailbox = self.mailbox_for_reply(mailbox);
        self.await_step(mailbox, self.count);
        // SAFETY: the step is even again.
        Ok(payload::read(unsafe { self.payload(mailbox + LETTER) }))
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        if self.count == self.limit {
            self.await_limit(READ, self.slots);
        }
        let slot = self.next_slot();
        // SAFETY: the receiver has read this slot, and will not again until it is counted.
        payload::write(unsafe { self.payload(slot) }, value);
        self.word(WRITTEN).store(self.count, Ordering::Release);
        Ok(())
    }
}

impl Receiver for End {
    #[inline(always)]
    fn answer(&mut self) -> Result<u64> {
        let mailbox = self.mailbox();
        self.await_step(mailbox, self.count + 1);
        self.count += 2;
        // SAFETY: the step is odd, and so the receiver's.
        let value = payload::read(unsafe { self.payload(mailbox + LETTER) });
        let mailbox = self.mailbox_for_reply(mailbox);
        // SAFETY: as above.
        payload::write(unsafe { self.payload(mailbox + LETTER) }, value);
        self.word(mailbox).store(self.count, Ordering::Release);
        Ok(value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        if self.count == self.limit {
            self.word(READ).store(self.count, Ordering::Release);
            self.await_limit(WRITTEN, 0);
            self.limit = self.limit.min(self.count + self.slots / 4);
        }
        let slot = self.next_slot();
        // SAFETY: the sender has written this slot, and will not again until it is counted.
        Ok(payload::read(unsafe { self.payload(slot) }))
    }
}
