//! An elastic lane's heaps: mapping them, pinning a part, and freeing their pages.
//!
//! A heap's reader pins a message before it finishes with it. So the writer and svcd, who look
//! at the pins only after they have seen it finished, leave its bytes alone.

use std::ops::Range;

use super::memory::Lane;
use crate::abi::{Extent, GRANULE_BYTES, Heap, PINS};
use crate::error::{Error, Result};
use crate::sys::{
    Access, AtomicU64, Ordering, Pinned, Region, Span, failpoint, punch_file, scaled,
};

const LEAST_MAPPING: usize = scaled(64 << 20, 256);

/// Keeps a part of a heap mapped and unchanged, even after its lane has gone.
#[derive(Debug)]
pub struct Pin {
    pub bytes: Span,
    word: Pinned<1>,
    _mapping: Region,
}

impl Pin {
    pub fn release(&self) {
        // Release: pairs with `Lane::pins`.
        self.word[0].store(0, Ordering::Release);
    }
}

impl Lane {
    fn mapping(&self, heap: Heap, extent: Extent) -> Option<&Region> {
        let (region, len) = self.heaps.as_ref()?.mappings[self.bank][heap as usize].last()?;
        (extent.end() <= *len).then_some(region)
    }

    #[cold]
    pub fn mapped(&self, heap: Heap, extent: Extent) -> Option<Span> {
        Some(self.mapping(heap, extent)?.span(extent.start(), extent.len()))
    }

    /// Checks an extent, which may come from the peer, and maps it if need be.
    pub fn map_extent(&mut self, heap: Heap, extent: Extent) -> Result<Span> {
        if let Some(span) = self.mapped(heap, extent) {
            return Ok(span);
        }
        let (start, most) = (self.geometry.heap(self.bank, heap), self.geometry.heap_bytes());
        let Some(heaps) = self.heaps.as_mut().filter(|_| extent.end() <= most) else {
            return Err(Error::Protocol("the peer's message lies outside its lane".into()));
        };
        let len = extent.end().next_power_of_two().max(LEAST_MAPPING).min(most);
        let region = Region::map_part(&heaps.file, start, len, Access::ReadWrite)?;
        let span = region.span(extent.start(), extent.len());
        heaps.mappings[self.bank][heap as usize].push((region, len));
        Ok(span)
    }

    /// For a message that the caller has yet to finish with. `None` if too much is pinned.
    pub fn pin(&self, heap: Heap, extent: Extent) -> Option<Pin> {
        let (mapping, limits) = (self.mapping(heap, extent)?, self.geometry.elastic?);
        let pinned: usize = self.pins(heap).map(Extent::len).sum();
        if pinned > 0 && pinned + extent.len() > limits.memory_limit {
            return None;
        }
        let (used, words) = self.pin_words(heap);
        let index = words.iter().position(|word| word.load(Ordering::Relaxed) == 0)?;
        // An exchange, which passes on the release of the word's last pin.
        words[index].swap(extent.0, Ordering::Relaxed);
        if used.load(Ordering::Relaxed) <= index as u64 {
            used.store(index as u64 + 1, Ordering::Relaxed);
        }
        failpoint("client+target.large.pinned");
        Some(Pin {
            bytes: mapping.span(extent.start(), extent.len()),
            word: self.region.pin(heap.pins() + 8 + 8 * index),
            _mapping: mapping.clone(),
        })
    }

    pub fn pins(&self, heap: Heap) -> impl Iterator<Item = Extent> {
        let (used, words) = self.pin_words(heap);
        let words = words.iter().take(used.load(Ordering::Relaxed) as usize);
        // Acquire: pairs with `Pin::release`.
        words.map(|word| Extent(word.load(Ordering::Acquire))).filter(|extent| extent.0 != 0)
    }

    pub fn has_pins(&self) -> bool {
        self.heaps.is_some()
            && self.pins(Heap::Requests).chain(self.pins(Heap::Replies)).next().is_some()
    }

    pub fn is_pinned(&self, heap: Heap, first_granule: u32) -> bool {
        self.pins(heap).any(|extent| extent.first_granule() == first_granule)
    }

    fn pin_words(&self, heap: Heap) -> (&AtomicU64, &[AtomicU64; PINS]) {
        (self.region.word(heap.pins()), self.region.words(heap.pins() + 8))
    }

    /// Frees the pages of these granules, but for what is pinned.
    ///
    /// # Safety
    ///
    /// No guard on either side may refer to them.
    pub unsafe fn free_in_heap(&self, bank: usize, heap: Heap, granules: Range<u32>) {
        let Some(heaps) = &self.heaps else { return };
        let base = self.geometry.heap(bank, heap);
        let [mut start, end] = [granules.start, granules.end].map(|at| at as usize * GRANULE_BYTES);
        let mut pins = Vec::from_iter(self.pins(heap).map(|pin| (pin.start(), pin.end())));
        pins.sort_unstable();
        for (gap_end, pin_end) in pins.into_iter().chain([(end, end)]) {
            if start < gap_end.min(end) {
                // SAFETY: the caller's promise, and no pin lies there.
                unsafe { punch_file(&heaps.file, base + start..base + gap_end.min(end)) };
            }
            start = start.max(pin_end.next_multiple_of(GRANULE_BYTES));
        }
    }

    /// Frees all pages of a bank, but for what is pinned.
    ///
    /// # Safety
    ///
    /// No guard on either side may refer to the bank.
    pub unsafe fn free_bank(&self, bank: usize) {
        let geometry = &self.geometry;
        // SAFETY: the caller's promise.
        unsafe {
            self.region.punch(geometry.bank(bank), geometry.bank_bytes);
            if geometry.elastic.is_some() {
                self.region
                    .punch(geometry.streams(bank), geometry.streams(1) - geometry.streams(0));
                self.free_in_heap(bank, Heap::Requests, 0..self.heap_granules());
                self.free_in_heap(bank, Heap::Replies, 0..self.heap_granules());
            }
        }
    }

    /// The size of each heap.
    pub fn heap_granules(&self) -> u32 {
        (self.geometry.heap_bytes() / GRANULE_BYTES) as u32
    }
}
