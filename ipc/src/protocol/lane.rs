//! A lane as each of its three parties sees it: its memory, and its end of the socket.

use super::layout::{Geometry, Place, lane};
use super::words::{Answer, Notice, Outcome, Rings, Want, verdict};
use crate::sys::{AtomicU64, Ordering, Region, Span, Wire, current_cpu};

/// Wake-up bytes that may lie unread. Edge-triggered waits need no read, so one read
/// clears many; a socket holds a few hundred.
const UNREAD_RINGS: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub enum Party {
    Client,
    Target,
}

/// The four control words of a CQE.
pub struct Cqe<'a> {
    pub link: &'a AtomicU64,
    pub request: &'a AtomicU64,
    pub outcome: &'a AtomicU64,
    pub verdict: &'a AtomicU64,
}

impl Cqe<'_> {
    #[inline]
    pub fn answer(&self) -> Option<Answer> {
        // Acquire: pairs with the target's store of its answer.
        Outcome(self.outcome.load(Ordering::Acquire)).answer()
    }

    /// Settles a race against CT, for the client or the target. True if svcd won it.
    #[cold]
    pub fn contest_expiry(&self) -> bool {
        let (from, to) = (verdict::PROPOSED, verdict::NONE);
        self.verdict.compare_exchange(from, to, Ordering::Relaxed, Ordering::Relaxed)
            == Err(verdict::EXPIRED)
    }
}

#[derive(Debug)]
pub struct Lane {
    pub region: Region,
    pub wire: Wire,
    pub geometry: Geometry,
    pub account: u32,
    bank: usize,
    rings_read: u64,
}

impl Lane {
    pub fn new(region: Region, wire: Wire, geometry: Geometry, account: u32) -> Self {
        Self { region, wire, geometry, account, bank: geometry.bank(0), rings_read: 0 }
    }

    pub fn use_bank(&mut self, notice: Notice) {
        self.bank = self.geometry.bank(notice.bank());
    }

    #[inline]
    pub fn bell(&self, of: Party) -> &AtomicU64 {
        self.region.word(match of {
            Party::Client => lane::CLIENT_BELL,
            Party::Target => lane::TARGET_BELL,
        })
    }

    #[inline]
    pub fn notice_word(&self) -> &AtomicU64 {
        self.region.word(lane::NOTICE)
    }

    pub fn notice(&self) -> Notice {
        // Acquire: pairs with svcd's announcement of verdicts and of a finished trim.
        Notice(self.notice_word().load(Ordering::Acquire))
    }

    pub fn want(&self) -> Want {
        Want::from_word(self.region.word(lane::WANT).load(Ordering::Relaxed))
    }

    pub fn set_want(&self, want: Want) {
        self.region.word(lane::WANT).store(want.to_word(), Ordering::Relaxed);
    }

    /// The mark of a slot, and the position at which its message was sent.
    #[inline]
    pub fn mark(&self, slot: u32) -> &[AtomicU64; 2] {
        self.region.words(self.bank + self.geometry.mark(slot))
    }

    #[inline]
    pub fn cqe(&self, slot: u32) -> Cqe<'_> {
        let [link, request, outcome, verdict] =
            self.region.words(self.bank + self.geometry.cqe(slot));
        Cqe { link, request, outcome, verdict }
    }

    #[inline]
    pub fn link(&self, position: u64) -> &AtomicU64 {
        self.cqe(self.geometry.slot_at(position)).link
    }

    #[inline]
    pub fn request(&self, place: &Place) -> Span {
        self.region.span(self.bank + self.geometry.request(place), place.len as usize)
    }

    #[inline]
    pub fn reply(&self, place: &Place, len: usize) -> Span {
        self.region.span(self.bank + self.geometry.reply(place, len), len)
    }

    /// Tells the client that nothing more will be read.
    pub fn end(&self) {
        self.notice_word().fetch_or(Notice::ENDED, Ordering::Relaxed);
        self.wire.shut_down();
    }

    /// Wakes the party at the other end. False if that end is closed.
    #[cold]
    pub fn ring(&self, whom: Party) -> bool {
        // The target and svcd may both ring a client. A count lost between them only
        // puts off the next read by one byte.
        let word = self.rings(whom);
        word.store(Rings(word.load(Ordering::Relaxed)).then(current_cpu()).0, Ordering::Relaxed);
        self.wire.ring()
    }

    /// Call on being woken, before looking for work. True if the ringer was on this CPU.
    pub fn hear(&mut self, me: Party) -> bool {
        let rings = Rings(self.rings(me).load(Ordering::Relaxed));
        if rings.count().wrapping_sub(self.rings_read) >= UNREAD_RINGS {
            self.rings_read = rings.count();
            self.wire.drain();
        }
        rings.cpu() == current_cpu()
    }

    fn rings(&self, to: Party) -> &AtomicU64 {
        self.region.word(match to {
            Party::Client => lane::CLIENT_RINGS,
            Party::Target => lane::TARGET_RINGS,
        })
    }
}
