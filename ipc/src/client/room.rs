//! One sender's wait for room. Blocking, epoll and async callers differ only in how they sleep.
//!
//! ```text
//! Try ---- armed ----.  nothing queued
//!                    +--------------------> Patient ---.  slept, spun for long,
//! Patient - refused -+                                 +--------------------------> Woken
//!                    `--------------------> Flooding --'  or out of time
//!                       messages queued, or
//!                       at the end of its turn
//! ```
//!
//! To sleep, a caller announces the [want](RoomWait::want), makes one more
//! [attempt](RoomWait::attempt), and goes on only if it [may](RoomWait::may_sleep).

use super::size::Size;
use crate::abi::{Place, Quota, Shortage, Want};
use crate::error::{Error, Result};
use crate::lane::{Producer, Refusal};
use crate::quota::Priority;

#[derive(Clone, Copy, Debug)]
pub struct RoomWait {
    size: Size,
    priority: Priority,
    /// Why the last attempt failed.
    refusal: Option<Refusal>,
    /// The refusal that the last want would end.
    asked_about: Option<Refusal>,
}

impl RoomWait {
    #[inline]
    pub fn new(size: Size, priority: Priority) -> Self {
        Self { size, priority, refusal: None, asked_about: None }
    }

    /// The bytes that it waits for.
    pub fn charged(&self) -> usize {
        self.size.charged()
    }

    /// `None` while there is no room.
    #[inline]
    pub fn attempt(&mut self, producer: &mut Producer) -> Result<Option<Place>, Refusal> {
        match producer.loan(self.size.request(), self.size.charged(), self.priority) {
            Err(refusal) if refusal.is_shortage() => {
                if self.refusal.replace(refusal).is_none() {
                    producer.alert_target(true);
                    if self.priority == Priority::Patient {
                        self.join_line(producer);
                    }
                }
                Ok(None)
            }
            outcome => {
                self.refusal = None;
                outcome.map(Some)
            }
        }
    }

    /// The last attempt of a caller that will try again by itself. It leaves the room free.
    pub fn is_worth_repeating(&mut self, producer: &mut Producer) -> bool {
        if let Ok(Some(place)) = self.attempt(producer) {
            // CT may take a loan that nobody has seen.
            let _ = producer.release(place.slot);
        }
        !self.may_sleep()
    }

    fn join_line(&mut self, producer: &Producer) {
        let floods = producer.has_had_its_turn() || producer.queued() > 0;
        self.priority = if floods { Priority::Flooding } else { Priority::Patient };
    }

    /// What to sleep for. `None` if only this client's own guards are in the way.
    pub fn want(&mut self, producer: &mut Producer) -> Option<Want> {
        if self.priority == Priority::Try {
            self.join_line(producer);
        }
        self.asked_about = self.refusal;
        // An elastic target's buffers are waited for only together with its memory.
        let is_elastic = producer.lane.geometry.elastic.is_some();
        let granules = if is_elastic { 0 } else { Quota::for_message(self.charged()).granules };
        match self.refusal {
            // Any answer rings.
            Some(Refusal::Lane(_)) => {
                producer.want_next_release().or(producer.has_orphans().then_some(Want::Nothing))
            }
            Some(Refusal::Memory) => Some(Want::Memory {
                granules: Quota::for_message(self.size.request()).granules,
                until: None,
            }),
            _ if self.priority == Priority::Flooding => Some(producer.want_turn(granules)),
            _ => Some(Want::Room(granules)),
        }
    }

    /// False if something else is now in the way than the want was for.
    pub fn may_sleep(&self) -> bool {
        self.refusal.is_some() && self.refusal == self.asked_about
    }

    /// Call after a sleep or a long spin, and before the last attempt of all.
    pub fn has_waited(&mut self) {
        self.priority = Priority::Woken;
    }

    /// Leaves the line, if it is in it.
    pub fn give_up(&self, producer: &mut Producer) {
        if self.refusal.is_some() {
            producer.stop_waiting_for_room();
        }
    }

    /// For a sender that waits no longer.
    pub fn error(&self) -> Error {
        self.refusal.map_or(Error::QueueFull, shortage_error)
    }
}

pub fn shortage_error(refusal: Refusal) -> Error {
    match refusal {
        Refusal::Pool(Shortage::Elements) | Refusal::Lane(Shortage::Elements) => Error::QueueFull,
        _ => Error::BuffersFull,
    }
}
