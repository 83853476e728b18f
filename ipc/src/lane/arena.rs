//! Places payloads back to back in a lane's attached buffers. Private to the client.

use std::collections::VecDeque;

/// Names a loan, so that the arena can ask whether it still lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub slot: u32,
    pub serial: u32,
}

#[derive(Clone, Copy, Debug)]
struct Block {
    start: u32,
    end: u32,
    owner: Owner,
}

/// A next-fit allocator that is never told of a free: it asks when it runs out of room.
#[derive(Debug)]
pub struct Arena {
    granules: u32,
    cursor: u32,
    /// Everything from the cursor to here is free.
    run_end: u32,
    /// In the order in which the cursor will meet them.
    blocks: VecDeque<Block>,
    /// Those taken since the last search. Pushing here is much cheaper.
    fresh: Vec<Block>,
}

impl Arena {
    /// At most `slots` blocks may live at once.
    pub fn new(granules: u32, slots: u32) -> Self {
        let blocks = VecDeque::with_capacity(3 * slots as usize);
        Self {
            granules,
            cursor: 0,
            run_end: granules,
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
    pub fn take(&mut self, granules: u32, owner: Owner) -> u32 {
        let start = self.cursor;
        self.cursor += granules;
        self.fresh.push(Block { start, end: self.cursor, owner });
        start
    }

    /// Moves the cursor to the next gap of at least `granules`, if there is one.
    pub fn find_run(&mut self, granules: u32, lives: impl Fn(Owner) -> bool) -> bool {
        if self.blocks.len() + self.fresh.len() > self.blocks.capacity() {
            self.blocks.retain(|block| lives(block.owner));
        }
        self.blocks.extend(&self.fresh);
        self.fresh.clear();
        let mut has_wrapped = false;
        loop {
            while self.blocks.front().is_some_and(|block| !lives(block.owner)) {
                self.blocks.pop_front();
            }
            let ahead = self.blocks.front().copied().filter(|block| block.start >= self.cursor);
            self.run_end = ahead.map_or(self.granules, |block| block.start);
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
