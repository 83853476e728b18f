//! Places payloads back to back in a lane's attached buffers, or in a heap. Private to their writer.
//!
//! It keeps to a window at the start of the arena, so that warm pages are used again before
//! fresh ones are touched. The window grows at once with the bytes in flight, and shrinks slowly.

use std::collections::VecDeque;
use std::ops::Range;

use crate::sys::scaled;

/// 128 KiB, in granules. In less, a stream would spend its time looking for the next gap.
const LEAST_WINDOW: u32 = scaled(2048, 3) as u32;
/// 4 MiB. A stream is a fifth slower if it writes where its reader has only just been.
const STREAM_WINDOW: u32 = 65_536;
/// A large message pays for a look at one block per so many of its granules.
const GRANULES_PER_LOOK: u32 = scaled(256, 1) as u32;
/// svcd asks for a review every few seconds at most.
const REVIEWS_PER_SHRINK: u32 = scaled(4, 1) as u32;

/// What the window should have to spare when so many granules are `in_flight`.
pub fn spare_for(in_flight: u32, is_streaming: bool) -> u32 {
    let distance = if is_streaming { in_flight.saturating_mul(32).min(STREAM_WINDOW) } else { 0 };
    // Twice, so that there are long runs.
    in_flight.saturating_mul(2).max(distance)
}

/// Names a loan, so that the arena can ask whether it still lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub slot: u32,
    pub serial: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Block<O> {
    pub start: u32,
    pub end: u32,
    pub owner: O,
}

/// A next-fit allocator that is never told of a free: it asks when it runs out of room.
#[derive(Debug)]
pub struct Arena<O = Owner> {
    granules: u32,
    window: u32,
    /// The largest window that was called for since the last shrink, and the reviews since then.
    demand: u32,
    reviews: u32,
    /// No page beyond this is in memory.
    touched: u32,
    cursor: u32,
    /// Everything from the cursor to here is free.
    run_end: u32,
    /// In the order in which the cursor will meet them.
    blocks: VecDeque<Block<O>>,
    /// Those taken since the last search. Pushing here is much cheaper.
    fresh: Vec<Block<O>>,
}

impl<O: Copy> Arena<O> {
    /// It allocates nothing more while at most `slots` blocks live at once.
    pub fn new(granules: u32, slots: u32) -> Self {
        let blocks = VecDeque::with_capacity(3 * slots as usize);
        let window = LEAST_WINDOW.min(granules);
        Self {
            granules,
            window,
            demand: 0,
            reviews: 0,
            touched: 0,
            cursor: 0,
            run_end: window,
            blocks,
            fresh: Vec::with_capacity(slots as usize),
        }
    }

    #[inline]
    pub fn has_run(&self, granules: u32) -> bool {
        granules <= self.run_end - self.cursor && self.fresh.len() < self.fresh.capacity()
    }

    /// Call only when [`Self::has_run`] or [`Self::find_run`] has said yes.
    #[inline]
    pub fn take(&mut self, granules: u32, owner: O) -> u32 {
        let start = self.cursor;
        self.cursor += granules;
        self.fresh.push(Block { start, end: self.cursor, owner });
        start
    }

    /// Moves the cursor to the next gap of at least `granules`, if there is one. The window
    /// is first widened to hold that and `spare` more.
    pub fn find_run(
        &mut self,
        granules: u32,
        spare: u32,
        lives: impl Fn(&Block<O>) -> bool,
    ) -> bool {
        self.note_fresh_blocks(&lives);
        self.widen(spare.saturating_add(granules));
        while !self.find_in_window(granules, &lives) {
            if self.window == self.granules {
                return false;
            }
            self.widen(self.window.saturating_mul(2));
        }
        true
    }

    /// Finds a gap and takes it. A large block gets the lowest, whose pages are the warmest.
    pub fn place(
        &mut self,
        granules: u32,
        owner: O,
        lives: impl Fn(&Block<O>) -> bool,
    ) -> Option<u32> {
        let rewinds =
            self.blocks.len() + self.fresh.len() <= (granules / GRANULES_PER_LOOK) as usize;
        if rewinds {
            self.note_fresh_blocks(&lives);
            self.blocks.retain(&lives);
            self.blocks.make_contiguous().sort_unstable_by_key(|block| block.start);
            (self.cursor, self.run_end) = (0, 0);
        }
        let start = (self.has_run(granules) || self.find_run(granules, 0, lives))
            .then(|| self.take(granules, owner))?;
        if rewinds {
            self.widen(self.cursor);
        }
        Some(start)
    }

    /// Those that live, and some that no longer do.
    pub fn blocks(&self) -> impl Iterator<Item = &Block<O>> {
        self.blocks.iter().chain(&self.fresh)
    }

    /// Now and then, narrows the window to what was needed lately. Gives the part of the arena
    /// that it leaves, in which no block lives.
    pub fn review(&mut self, lives: impl Fn(&Block<O>) -> bool) -> Option<Range<u32>> {
        self.reviews = (self.reviews + 1) % REVIEWS_PER_SHRINK;
        if self.reviews != 0 {
            return None;
        }
        let needed = std::mem::take(&mut self.demand).max(LEAST_WINDOW);
        self.note_fresh_blocks(&lives);
        if self.window.max(self.touched) < needed.saturating_mul(2) {
            return None;
        }
        self.narrow(needed);
        self.blocks.retain(&lives);
        let kept = self.blocks.iter().map(|block| block.end).fold(needed, u32::max);
        let left = kept..self.touched;
        self.touched = self.touched.min(kept);
        Some(left).filter(|left| !left.is_empty())
    }

    /// Call when svcd has freed every page.
    pub fn start_again(&mut self) {
        self.demand = 0;
        self.narrow(LEAST_WINDOW);
    }

    fn widen(&mut self, to: u32) {
        self.demand = self.demand.max(to.min(self.granules));
        self.window = self.window.max(self.demand);
    }

    fn narrow(&mut self, to: u32) {
        self.window = to.min(self.granules);
        self.run_end = self.cursor;
    }

    fn note_fresh_blocks(&mut self, lives: impl Fn(&Block<O>) -> bool) {
        self.touched = self.fresh.last().map_or(0, |block| block.end).max(self.touched);
        if self.blocks.len() + self.fresh.len() > self.blocks.capacity() {
            self.blocks.retain(&lives);
        }
        self.blocks.extend(&self.fresh);
        self.fresh.clear();
    }

    fn find_in_window(&mut self, granules: u32, lives: impl Fn(&Block<O>) -> bool) -> bool {
        let mut has_wrapped = false;
        loop {
            while self.blocks.front().is_some_and(|block| !lives(block)) {
                self.blocks.pop_front();
            }
            let ahead = self.blocks.front().copied().filter(|block| block.start >= self.cursor);
            let end = self.window.max(self.cursor);
            self.run_end = ahead.map_or(end, |block| block.start.min(end));
            if granules <= self.run_end - self.cursor {
                return true;
            }
            if let Some(block) = ahead {
                self.cursor = block.end;
                self.blocks.rotate_left(1);
            } else if std::mem::replace(&mut has_wrapped, true) {
                return false;
            } else {
                self.cursor = 0;
            }
        }
    }
}
