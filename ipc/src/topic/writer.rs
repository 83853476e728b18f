//! The publisher's side of a log: records, blocks and their retirement.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::blocks::Blocks;
use super::log::Log;
use crate::abi::{Block, GRANULE_BYTES, LOG_BYTES, UNIT_BYTES, log, record};
use crate::error::{Context, Result};
use crate::sys::{
    Access, AtomicU64, Fd, Ordering, Region, Span, coarse_millis, create_sealed, current_cpu,
    failpoint, fence, light_barrier, prefetch_to_write, random, scaled,
};

/// The backlog by default: this, or so many of the largest blocks in it, up to the last.
const LEAST_BACKLOG: usize = scaled(16 << 20, 384);
const LARGE_BLOCKS_KEPT: usize = 8;
const MOST_BACKLOG: usize = scaled(256 << 20, 384);
/// How much is written between two looks at the seats: this, or so much for each, if that is more.
const LEAST_BATCH: usize = 512 << 10;
const BATCH_PER_SEAT: usize = 8 << 10;
/// Messages without a sleeper, after which its heavy barrier is cheaper than the fences.
const STREAM_AFTER: u32 = scaled(64, 1) as u32;
/// A publisher that has sleepers to wake also looks at the seats this often, to give memory back.
const TIDY_MS: u64 = scaled(1_000, 1 << 30) as u64;
/// Each may be listed without a collection, so the directory has room to spare for them.
pub const MAX_LOANS: usize = 2048;
const PREFETCH_AHEAD: usize = 2048;
const PREFETCH_BYTES: usize = 1024;

/// What a log keeps.
#[derive(Clone, Copy, Debug)]
pub struct Keeping {
    /// So many messages, whatever their size.
    pub retain: u32,
    /// So many bytes that some subscriber has yet to read.
    pub backlog: Option<usize>,
}

impl Keeping {
    /// The size of a directory that lists all that.
    pub fn entries(self) -> u32 {
        (2 * self.backlog.unwrap_or(MOST_BACKLOG) / UNIT_BYTES) as u32
            + self.retain
            + scaled(2 * MAX_LOANS, 2) as u32
    }
}

/// The space for one message.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Draft {
    block: Block,
    /// In the block.
    payload: u32,
    end: u32,
    /// Last, where no small field of an error overlaps it in a result, which would split its length in two.
    pub bytes: Span,
}

impl Draft {
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes = self.bytes.first(len);
    }

    #[inline(always)]
    fn start(&self) -> usize {
        (self.payload as usize - record::HEADER_BYTES) / GRANULE_BYTES * GRANULE_BYTES
    }

    /// Less than its `end`, if it has been cut.
    #[inline(always)]
    fn used_end(&self) -> usize {
        (self.payload as usize + self.bytes.len()).next_multiple_of(GRANULE_BYTES)
    }
}

#[derive(Debug)]
pub struct Writer {
    pub log: Log,
    /// The newest block. Readers expect the next record at `head`. From there to `tail` lie drafts.
    block: Block,
    memory: Region,
    head: usize,
    tail: usize,
    limit: usize,
    drafts: usize,
    published: u64,
    attention: Region,
    /// What the attention word holds while nobody has gone to sleep. It changes, so that a faulty
    /// subscriber does not hit on it and erase another's call.
    quiet: u64,
    streak: u32,
    keeping: Keeping,
    /// The blocks that are not retired, each with its first message. The newest is last.
    listed: VecDeque<(u64, Block)>,
    oldest: u64,
    listed_bytes: usize,
    /// Those that are retired, and may still be pinned.
    retired: Vec<Block>,
    /// A block for each draft outside the newest, and whether it has that block to itself.
    lent: Vec<(Block, bool)>,
    pinned: Vec<u32>,
    free: Blocks,
    /// Since the last collection.
    taken_bytes: usize,
    batch: usize,
    collected_at_ms: u64,
    /// Numbers that the next message leaves out.
    gap: u64,
}

impl Writer {
    /// Also gives the attention word's file.
    pub fn create(keeping: Keeping) -> Result<(Self, Fd)> {
        let file = Arc::new(create_sealed("crossmem-log", LOG_BYTES)?);
        let log = Log::map(file, keeping.entries(), Access::ReadWrite)?;
        let attention_file = create_sealed("crossmem-attention", size_of::<u64>())?;
        let attention = Region::map(attention_file.as_fd(), size_of::<u64>(), Access::ReadWrite)?;
        let quiet = random() | 1;
        attention.word(0).store(quiet, Ordering::Relaxed);
        log.word(log::CPU).store(u64::MAX, Ordering::Relaxed);
        let writer = Self {
            block: Block::NONE,
            memory: log.header.clone(),
            log,
            head: 0,
            tail: 0,
            limit: 0,
            drafts: 0,
            published: 0,
            attention,
            quiet,
            streak: 0,
            keeping,
            listed: VecDeque::new(),
            oldest: 0,
            listed_bytes: 0,
            retired: Vec::new(),
            lent: Vec::new(),
            pinned: Vec::new(),
            free: Blocks::default(),
            taken_bytes: 0,
            batch: LEAST_BATCH.min(keeping.backlog.unwrap_or(LEAST_BACKLOG) / 2),
            collected_at_ms: coarse_millis(),
            gap: 0,
        };
        Ok((writer, attention_file))
    }

    pub fn published(&self) -> u64 {
        self.published
    }

    /// Space in the newest block, if it has room. `len` must have been checked.
    #[inline(always)]
    pub fn draft(&mut self, len: usize) -> Option<Draft> {
        // Each draft may need a record of its own, if they are published out of order.
        if end_of(self.tail, len) + self.drafts * GRANULE_BYTES >= self.limit {
            return None;
        }
        let draft = draft_at(&self.memory, self.block, self.tail, len);
        (self.tail, self.drafts) = (draft.end as usize, self.drafts + 1);
        Some(draft)
    }

    /// Space in a block of its own, which is listed when the message is published.
    pub fn draft_apart(&mut self, len: usize) -> Result<Draft> {
        let block =
            self.free.take(units_for(len)).ok_or(std::io::Error::from_raw_os_error(libc::ENOMEM));
        let block = block.context("find room in the log, as subscribers hold all of it")?;
        let memory = self.log.block(block).inspect_err(|_| self.free.give_back(block, 0))?;
        if self.taken_bytes == 0 {
            self.trim();
        }
        self.taken_bytes += block.bytes();
        self.lent.push((block, true));
        Ok(draft_at(&memory, block, 0, len))
    }

    /// If the draft is a `batch`, that has the count of its messages.
    #[inline(always)]
    pub fn publish(&mut self, draft: Draft, batch: Option<u32>) -> Result<()> {
        if draft.block != self.block
            || draft.used_end() != self.tail
            || (draft.payload as usize) < self.head
        {
            // Part by part, or the usual way would put them in memory too.
            return self.publish_unusual(draft.bytes, draft.block, draft.payload, draft.end, batch);
        }
        self.write_record(draft, batch);
        Ok(())
    }

    /// For a draft in the newest block.
    fn append(&mut self, draft: Draft, batch: Option<u32>) {
        if self.is_last(&draft) {
            self.tail = draft.used_end();
        } else if self.tail == self.head {
            self.tail += GRANULE_BYTES;
        }
        self.memory.word(self.tail).store(0, Ordering::Relaxed);
        self.write_record(draft, batch);
    }

    /// The state of the record at `tail` must be 0.
    #[inline(always)]
    fn write_record(&mut self, draft: Draft, batch: Option<u32>) {
        let (head, tail, len) = (self.head, self.tail, draft.bytes.len() as u64);
        let published = self.published + u64::from(batch.unwrap_or(1));
        let ([state, places], [count, bytes]) =
            (self.memory.words(head), self.log.header.words(log::PUBLISHED));
        places.store(record::places(draft.payload as usize, tail), Ordering::Relaxed);
        state.store(batch.map_or(0, |_| record::BATCH) + len + 1, Ordering::Release);
        failpoint("publisher.topic.wrote_record");
        prefetch_after(state, tail - head);
        count.store(published, Ordering::Release);
        bytes.store(bytes.load(Ordering::Relaxed).wrapping_add(len), Ordering::Relaxed);
        (self.head, self.drafts, self.published) = (tail, self.drafts - 1, published);
    }

    #[inline(always)]
    fn is_last(&self, draft: &Draft) -> bool {
        draft.end as usize == self.tail && draft.start() >= self.head
    }

    #[cold]
    #[inline(never)]
    fn publish_unusual(
        &mut self,
        bytes: Span,
        block: Block,
        payload: u32,
        end: u32,
        batch: Option<u32>,
    ) -> Result<()> {
        let draft = Draft { bytes, block, payload, end };
        if block == self.block {
            self.append(draft, batch);
            return Ok(());
        }
        let len = draft.bytes.len();
        let at_hand = self.draft(len);
        let is_own = self.lent.contains(&(draft.block, true));
        if at_hand.is_none() && is_own && (draft.block.units() == 1 || units_for(len) > 1) {
            self.open(draft.block)?;
            (self.tail, self.drafts) = (draft.end as usize, 1);
            self.append(draft, batch);
            return Ok(());
        }
        // Its block has been closed meanwhile, or would be nearly empty.
        let moved = at_hand.map_or_else(|| self.draft_apart(len), Ok);
        // SAFETY: rule 7, for both. The caller has given up the first.
        let moved = moved
            .inspect(|moved| unsafe { moved.bytes.write().copy_from_slice(draft.bytes.read()) });
        self.cancel(draft);
        self.publish(moved?, batch)
    }

    #[inline(always)]
    pub fn cancel(&mut self, draft: Draft) {
        if draft.block == self.block {
            self.drafts -= 1;
            if self.is_last(&draft) {
                self.tail = draft.start();
            }
        } else {
            self.cancel_apart(draft.block);
        }
    }

    fn cancel_apart(&mut self, block: Block) {
        if self.take_back(block) {
            self.free.give_back(block, coarse_millis());
        }
    }

    /// True if the draft had the block to itself.
    fn take_back(&mut self, block: Block) -> bool {
        let index = self.lent.iter().position(|lent| lent.0 == block);
        index.is_some_and(|index| self.lent.swap_remove(index).1)
    }

    fn open(&mut self, block: Block) -> Result<()> {
        let memory = self.log.block(block)?;
        self.take_back(block);
        if self.listed.len() as u64 == self.log.entries {
            self.retire(1);
        }
        let number = self.oldest + self.listed.len() as u64;
        self.published += std::mem::take(&mut self.gap);
        memory.word(0).store(0, Ordering::Relaxed);
        let [first, place] = self.log.entry(number);
        first.store(self.published, Ordering::Relaxed);
        place.store(block.0, Ordering::Relaxed);
        self.log.word(log::OPENED).store(number + 1, Ordering::Release);
        failpoint("publisher.topic.opened_block");
        if self.block != Block::NONE {
            self.memory.word(self.head).store(record::END, Ordering::Release);
        }
        self.lent.extend(std::iter::repeat_n((self.block, false), self.drafts));
        self.listed.push_back((self.published, block));
        self.listed_bytes += block.bytes();
        // No small message follows a large one, which it would keep pinned. Drafts that were moved
        // may have overrun the batch, and the next loan must then lead to a collection.
        let takes_more = block.units() == 1 && self.taken_bytes <= self.batch.max(UNIT_BYTES);
        let limit = if takes_more { UNIT_BYTES } else { 0 };
        (self.block, self.memory, self.head, self.limit) = (block, memory, 0, limit);
        Ok(())
    }

    /// Subscribers count so many as missed before the next message.
    pub fn leave_out(&mut self, count: u64) {
        (self.gap, self.limit) = (self.gap + count, 0);
    }

    /// Call after publishing. True if someone may have gone to sleep since the last time.
    #[inline(always)]
    pub fn has_sleepers(&mut self) -> bool {
        if self.streak == STREAM_AFTER {
            light_barrier();
        } else {
            self.streak += 1;
            if self.streak == STREAM_AFTER {
                self.log.word(log::STREAMING).store(1, Ordering::Relaxed);
            }
            fence(Ordering::SeqCst);
        }
        self.attention.word(0).load(Ordering::Relaxed) != self.quiet
    }

    /// Call before looking at the bells.
    pub fn acknowledge_sleepers(&mut self) {
        if std::mem::take(&mut self.streak) == STREAM_AFTER {
            // Release: a sleeper that sees this, and so skips its barrier, sees all messages.
            self.log.word(log::STREAMING).store(0, Ordering::Release);
        }
        self.log.word(log::CPU).store(current_cpu().into(), Ordering::Relaxed);
        self.quiet = self.quiet.wrapping_add(2);
        self.attention.word(0).swap(self.quiet, Ordering::Acquire);
    }

    /// Whether the seats must be looked at before a block is taken for this message.
    pub fn must_collect_for(&self, len: usize) -> bool {
        self.taken_bytes + units_for(len) as usize * UNIT_BYTES > self.batch
    }

    pub fn loans(&self) -> usize {
        self.lent.len() + self.drafts
    }

    pub fn is_untidy(&self) -> bool {
        coarse_millis().saturating_sub(self.collected_at_ms) > TIDY_MS
    }

    fn backlog(&self) -> usize {
        self.keeping.backlog.unwrap_or_else(|| {
            let largest = self.listed.iter().map(|(_, block)| block.bytes()).max().unwrap_or(0);
            (LARGE_BLOCKS_KEPT * largest).clamp(LEAST_BACKLOG, MOST_BACKLOG)
        })
    }

    /// The message below which all must go, for the rest to fit the backlog. 0 if they do.
    pub fn overflow(&self) -> u64 {
        let (mut bytes, backlog) = (self.listed_bytes, self.backlog());
        let blocks = self.listed.iter().take(self.count_below(u64::MAX));
        let is_beyond = |(_, block): &&(u64, Block)| {
            bytes -= block.bytes();
            bytes + block.bytes() > backlog
        };
        let count = blocks.take_while(is_beyond).count();
        if count == 0 { 0 } else { self.listed[count].0 }
    }

    /// How many blocks hold only messages below `horizon` that need not be retained. Never the newest.
    fn count_below(&self, horizon: u64) -> usize {
        let horizon = horizon.min(self.published.saturating_sub(self.keeping.retain.into()));
        self.listed.partition_point(|&(first, _)| first <= horizon).saturating_sub(1)
    }

    /// Tells svcd that the messages below `horizon` may go. Gives how many blocks that makes.
    pub fn announce_horizon(&self, horizon: u64) -> usize {
        let count = self.count_below(horizon);
        let first = self.listed.get(count).map_or(0, |listed| listed.0);
        self.log.word(log::HORIZON).store(first, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        count
    }

    /// After this, the pins show all who can still read the oldest `count` blocks.
    pub fn retire(&mut self, count: usize) {
        for (_, block) in self.listed.drain(..count) {
            self.listed_bytes -= block.bytes();
            self.retired.push(block);
        }
        self.oldest += count as u64;
        self.log.word(log::OLDEST).store(self.oldest, Ordering::Release);
        fence(Ordering::SeqCst);
        failpoint("publisher.topic.retired");
    }

    /// Ends a collection. `pins` must be those of all `seats`, as they stand after [`Self::retire`].
    pub fn reuse_all_but(&mut self, pins: impl Iterator<Item = Block>, seats: usize) {
        self.pinned.clear();
        pins.chain(self.lent.iter().map(|lent| lent.0))
            .for_each(|block| self.pinned.push(block.start()));
        self.pinned.sort_unstable();
        let now = coarse_millis();
        let is_free = |block: &mut Block| self.pinned.binary_search(&block.start()).is_err();
        self.retired.extract_if(.., is_free).for_each(|block| self.free.give_back(block, now));
        self.batch = LEAST_BATCH.max(BATCH_PER_SEAT * seats).min(self.backlog() / 2);
        (self.taken_bytes, self.collected_at_ms) = (0, now);
    }

    /// Gives back the pages that have not been needed for a while.
    pub fn trim(&mut self) {
        self.free.trim(&self.log.file, self.backlog() + self.batch, self.collected_at_ms);
    }
}

#[inline(always)]
fn end_of(start: usize, len: usize) -> usize {
    (start + record::lead(len) + len).next_multiple_of(GRANULE_BYTES)
}

/// With room for the record that ends the block.
fn units_for(len: usize) -> u32 {
    (end_of(0, len) + GRANULE_BYTES).div_ceil(UNIT_BYTES) as u32
}

#[inline(always)]
fn draft_at(memory: &Region, block: Block, start: usize, len: usize) -> Draft {
    let (payload, end) = (start + record::lead(len), end_of(start, len) as u32);
    // The next record's state. Now, or the wait for its line would let readers take this one's back.
    memory.word(end as usize).store(0, Ordering::Relaxed);
    Draft { bytes: memory.span(payload, len), block, payload: payload as u32, end }
}

/// Subscribers have read these lines before, so each takes long to get for writing.
#[inline(always)]
fn prefetch_after(record: &AtomicU64, bytes: usize) {
    for line in (0..bytes.min(PREFETCH_BYTES)).step_by(GRANULE_BYTES) {
        prefetch_to_write(record, PREFETCH_AHEAD + line);
    }
}
