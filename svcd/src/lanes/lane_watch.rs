//! What svcd does about one client over time.

use std::time::Duration;

use crossmem::Result;
use crossmem::daemon::{
    Awaited, ClientRow, Duty, Entry, Fd, Interest, LaneInfo, Poller, SupervisedLane, SupervisedPool,
};

use super::backlog::Backlog;
use super::message_count::MessageCount;
use super::timeouts::Timeouts;
use crate::token::Token;

/// A client that has done nothing for this long loses its cached quota.
const QUIET_AFTER: Duration = Duration::from_millis(200);
/// And after this long, its resident memory beyond the allowance.
pub const TRIM_AFTER: Duration = Duration::from_secs(1);
/// An elastic target's senders may come back every few seconds, and fresh pages are slow.
pub const ELASTIC_TRIM_AFTER: Duration = Duration::from_secs(10);
/// 64 KiB, less its share of the board and the ledger.
const RESIDENT_ALLOWANCE: u64 = 60 * 1024;
/// How often svcd looks at the memory of a lane that has traffic. Its writers shrink it at every fourth look.
const MEMORY_REVIEW: Duration = Duration::from_secs(1);
/// Beyond this much in buffers, the client is asked whether it still needs them.
const PAYLOAD_ALLOWANCE: u64 = 1 << 20;
/// A client that sends fewer messages between two reviews loses its ring's pages beyond this
/// many bytes. Otherwise it would slowly bring all of a long ring into memory.
const FEW_MESSAGES: u64 = 64;
const RING_ALLOWANCE: u64 = 128 * 1024;

/// What a look at a lane came to.
#[derive(Debug, Default)]
pub struct Findings {
    pub expired: Vec<Awaited>,
    /// The target should be told to look at the lane: at its queue, its streams or its memory.
    pub needs_nudge: bool,
    /// The lane holds garbage, and must be ended.
    pub garbled: bool,
    /// The target has finished a message since the last look.
    pub has_progressed: bool,
}

#[derive(Debug)]
pub struct LaneWatch {
    pub lane: SupervisedLane,
    pub info: LaneInfo,
    /// `None` once the client has gone.
    pidfd: Option<Fd>,
    timeouts: Timeouts<Awaited>,
    expired: u64,
    messages: MessageCount,
    pub backlog: Backlog,
    /// The target's [counts](SupervisedLane::counts), as last read.
    counts: Option<[u64; 3]>,
    /// The activity at which the last count was made, if the lane was then empty.
    counted_at: Option<u64>,
    /// The time of the last review of its memory, and the count of messages then.
    reviewed: (Duration, u64),
    /// Its bytes in memory, as of that review.
    pub resident: u64,
    activity: u64,
    quiet_since: Duration,
    /// Empty, trimmed and quiet: not worth a look until the client stirs.
    settled: bool,
    nudged: bool,
    /// When the target last waited for no stream, or was asked to check those that it waits for.
    stream_checked: Duration,
    claimed_free_room: bool,
    overslept: Option<u64>,
}

impl LaneWatch {
    pub fn new(
        lane: SupervisedLane,
        info: LaneInfo,
        pidfd: Fd,
        gone: Token,
        poller: &Poller,
    ) -> Result<Self> {
        poller.add(lane.wire(), Interest::HangUp, gone.into())?;
        poller
            .add(&pidfd, Interest::Input, gone.into())
            .inspect_err(|_| poller.remove(lane.wire()))?;
        Ok(Self {
            lane,
            info,
            pidfd: Some(pidfd),
            timeouts: Timeouts::new(),
            expired: 0,
            messages: MessageCount::starting_after(Some(0)),
            backlog: Backlog::default(),
            counts: Some([0; 3]),
            counted_at: None,
            reviewed: (Duration::ZERO, 0),
            resident: 0,
            activity: 0,
            quiet_since: Duration::ZERO,
            settled: false,
            nudged: false,
            stream_checked: Duration::ZERO,
            claimed_free_room: false,
            overslept: None,
        })
    }

    /// For a lane from before this svcd's time, whose past messages are not news.
    pub fn count_from_now(mut self) -> Self {
        let sent = self.lane.numbers_shown(None).map(|shown| *shown.end());
        Self { messages: MessageCount::starting_after(sent), counts: None, ..self }
    }

    /// Gives how many messages have been sent since the last call.
    pub fn count_messages(&mut self, pool: &SupervisedPool) -> u64 {
        let activity = self.lane.activity(pool);
        if self.counted_at == Some(activity) {
            return 0;
        }
        self.counted_at = self.lane.is_empty_at(activity, pool).then_some(activity);
        self.lane.numbers_shown(self.messages.sent).map_or(0, |shown| self.messages.observe(shown))
    }

    /// Gives how much the target's [counts](SupervisedLane::counts) have grown since the last call.
    pub fn count_work(&mut self, pool: &SupervisedPool) -> [u64; 3] {
        let now = self.lane.counts(pool);
        let before = self.counts.replace(now).unwrap_or(now);
        let work = [0, 1, 2].map(|index| now[index].wrapping_sub(before[index]));
        self.messages.add(work[2]);
        work
    }

    pub fn row(&self, pool: &SupervisedPool, target: &Entry) -> ClientRow {
        let (elements_in_use, bytes_in_use) = self.lane.usage(pool);
        ClientRow {
            target: target.token,
            messages: self.messages.total(),
            timeouts: self.expired,
            elements_in_use,
            bytes_in_use,
            large_bytes: self.lane.large_bytes(pool) as u64,
            lane: self.info,
            ..ClientRow::default()
        }
    }

    pub fn client_lives(&self) -> bool {
        self.pidfd.is_some()
    }

    /// Stops watching a client that has gone, or whose lane has ended.
    pub fn forget_client(&mut self, poller: &Poller) {
        if self.unwatch(poller) {
            self.lane.end();
        }
    }

    /// Leaves the lane running. False if its client was no longer watched.
    pub fn unwatch(&mut self, poller: &Poller) -> bool {
        let Some(pidfd) = self.pidfd.take() else { return false };
        poller.remove(pidfd);
        poller.remove(self.lane.wire());
        true
    }

    /// Frees all that a departed client held, but for the messages that it had sent.
    /// True if there are none.
    pub fn reclaim_from_departed(&mut self, pool: &SupervisedPool) -> bool {
        self.lane.drop_claim(pool);
        self.lane.reclaim(pool, false)
    }

    /// `limit` is CT.
    pub fn inspect(
        &mut self,
        pool: &SupervisedPool,
        now: Duration,
        limit: Duration,
        trim_after: Duration,
    ) -> Findings {
        let activity = self.lane.activity(pool);
        if std::mem::replace(&mut self.activity, activity) != activity {
            (self.quiet_since, self.settled, self.nudged) = (now, false, false);
        }
        let mut findings = Findings::default();
        let stream_waits = self.lane.stream_waits(pool);
        if self.settled && !self.lane.has_quota(pool) && !stream_waits {
            return findings;
        }
        // Most lanes are empty at most looks, and what holds no quota harms nobody.
        let is_in_use = stream_waits || !self.lane.is_empty_at(activity, pool);
        if is_in_use && self.lane.is_garbled(pool) {
            return Findings { garbled: true, ..findings };
        }
        let waiting = if is_in_use { self.lane.waiting(pool) } else { Vec::new() };
        findings.has_progressed = self.backlog.observe(&waiting, now);
        let awaited = if is_in_use { self.lane.awaited(pool) } else { Vec::new() };
        let waits = awaited.into_iter().map(|wait| (wait.slot, wait));
        let overdue = self.timeouts.observe(now, waits, limit);
        if !overdue.is_empty() {
            findings.expired = self.lane.expire(pool, overdue);
            self.expired += findings.expired.len() as u64;
        }
        let quiet = now - self.quiet_since;
        if quiet >= QUIET_AFTER || !findings.expired.is_empty() {
            let empty = self.lane.reclaim(pool, true);
            // Its client may have frozen before it rang, or have overwritten the bell.
            let unheard = !empty && self.lane.has_queue(pool);
            findings.needs_nudge = (!std::mem::replace(&mut self.nudged, unheard) && unheard)
                || findings.expired.iter().any(|element| element.duty == Duty::Read);
            self.settled = empty
                && quiet >= trim_after
                && self.lane.sleep_for_room(pool).is_none()
                && self.trim(pool, now);
        }
        // Garbage can hide a stream from CT, and only its target can tell.
        if !stream_waits || now - self.stream_checked >= limit {
            findings.needs_nudge |= stream_waits;
            self.stream_checked = now;
        }
        if !self.settled && now - self.reviewed.0 >= MEMORY_REVIEW.max(trim_after / 4) {
            findings.needs_nudge |= self.review_memory(pool, now) && pool.memory_limit().is_some();
        }
        findings
    }

    /// True if nothing is left to free.
    fn trim(&mut self, pool: &SupervisedPool, now: Duration) -> bool {
        let has_pins = self.lane.has_pins();
        if self.lane.resident_bytes() > RESIDENT_ALLOWANCE && !self.lane.trim(pool) {
            return false;
        }
        self.resident = 0;
        if has_pins {
            // Nobody says when a pin goes, so it comes back later.
            self.quiet_since = now;
        }
        !has_pins
    }

    /// True if it has asked the client to shrink.
    fn review_memory(&mut self, pool: &SupervisedPool, now: Duration) -> bool {
        let (_, sent_before) = std::mem::replace(&mut self.reviewed, (now, self.messages.total()));
        self.resident = self.lane.resident_bytes();
        if self.resident <= RING_ALLOWANCE {
            return false;
        }
        let ring = self.lane.ring_bytes();
        let is_large = self.resident.saturating_sub(ring) > PAYLOAD_ALLOWANCE;
        if is_large {
            self.lane.ask_to_shrink();
        } else if ring > RING_ALLOWANCE
            && self.messages.total().wrapping_sub(sent_before) < FEW_MESSAGES
        {
            self.lane.trim(pool);
        }
        is_large
    }

    /// Sees to a client that wants room which the pool now has. The target does this
    /// at once, unless it is stopped or the room has `just_come` through svcd.
    pub fn offer_room(&mut self, pool: &SupervisedPool, just_come: bool) {
        if !self.client_lives() {
            return;
        }
        let sleep = self.lane.sleep_for_room(pool).and_then(|(sleep, fits)| fits.then_some(sleep));
        if sleep.is_some() && (just_come || self.overslept == sleep) {
            self.lane.wake_client();
        }
        self.overslept = sleep;
        // A claim that its owner does not take up must not hold the others back.
        let claims = self.lane.claims_free_room(pool);
        if std::mem::replace(&mut self.claimed_free_room, claims) && claims {
            self.lane.drop_claim(pool);
        }
    }
}
