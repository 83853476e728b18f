//! The three parties, and the only code here that knows the protocol's internals.
//!
//! The real callers need descriptors and clocks. These make the same calls in the same
//! order, and name the code that they stand for.

use loom::thread::yield_now;

use crate::protocol::admission::Manner;
use crate::protocol::consumer::{Consumer, Delivery, Head};
use crate::protocol::doorbell::Barrier;
use crate::protocol::lane::{Lane, Party};
use crate::protocol::layout::{Geometry, INLINE_BYTES};
use crate::protocol::overseer::{Awaited, Overseer};
use crate::protocol::pool::Pool;
use crate::protocol::producer::Producer;
pub use crate::protocol::producer::Refusal;
use crate::protocol::quota::{Quota, Tally};
pub use crate::protocol::table::{ROW_WORDS, Table};
pub use crate::protocol::words::Kind;
use crate::protocol::words::{Answer, Place, Posture, Want};
use crate::sys::{Region, Wire, freeze_at_next_write};

/// A message that lies in its CQE.
pub const SMALL: usize = 8;
/// A message that needs attached buffers.
pub const LARGE: usize = INLINE_BYTES + 1;

const CALM: u64 = 1;

pub fn table() -> Table {
    Table::new(Region::new(Table::bytes(1)), 1)
}

/// One target's pool.
pub struct World {
    board: Region,
    ledger: Region,
    geometry: Geometry,
}

impl World {
    /// NC is `elements`, and NAB has room for so many `large` messages.
    pub fn new(elements: u32, large: u32) -> Self {
        let granules = large * Quota::for_message(LARGE).granules;
        let geometry = Geometry::new(Quota { elements, granules }, LARGE, 2);
        let (board, ledger) = (geometry.board_bytes(), geometry.ledger_bytes());
        Self { board: Region::new(board), ledger: Region::new(ledger), geometry }
    }

    /// A new lane, which the target has adopted and polls.
    pub fn attach(&self) -> (Client, Target, Svcd) {
        let (pool, memory) = (self.pool(), Region::new(self.geometry.lane_bytes()));
        let account = pool.accounts();
        let lane = |wire| Lane::new(memory.clone(), wire, self.geometry, account);
        let (clients_end, targets_end) = Wire::pair();
        let overseer = Overseer { lane: lane(targets_end.clone()) };
        overseer.initialise();
        // The first charge wraps the tally.
        pool.open(account, Tally(u64::MAX));
        pool.reset_attention(CALM);
        let mut consumer = Consumer::new(lane(targets_end), &pool);
        consumer.wake();
        (
            Client(Producer::new(lane(clients_end), self.pool())),
            Target { consumer, pool, hot: true, want: Want::Nothing },
            Svcd { overseer, pool: self.pool() },
        )
    }

    /// The elements that the ledger counts as in use.
    pub fn in_use(&self) -> u32 {
        self.pool().survey(None).used.elements
    }

    fn pool(&self) -> Pool {
        Pool::new(self.board.clone(), self.ledger.clone(), self.geometry)
    }
}

/// Stands for `Session` and the client's guards.
pub struct Client(Producer);

impl Client {
    pub fn try_loan(&mut self, len: usize) -> Result<Place, Refusal> {
        let cost = Quota::for_message(len);
        self.0.loan_quickly(len, cost).map_or_else(|| self.0.loan(len, cost, Manner::Try), Ok)
    }

    /// Sleeps until there is room, as `Session::retry_loan` does.
    pub fn loan(&mut self, len: usize) -> Place {
        let (cost, manner) = (Quota::for_message(len), Manner::Firm);
        loop {
            let refusal = match self.0.loan(len, cost, manner) {
                Ok(place) => return place,
                Err(refusal) => refusal,
            };
            let want = self.0.want_room(cost, refusal, manner).expect("room can come");
            let mut last_look = Err(refusal);
            self.sleep_unless(want, |producer| {
                last_look = producer.loan(len, cost, manner);
                last_look != Err(refusal)
            });
            if let Ok(place) = last_look {
                return place;
            }
        }
    }

    pub fn fill(&self, request: Place, byte: u8) {
        self.0.lane.request(&request).fill(byte);
    }

    /// Fills a loan with `byte`, and publishes it.
    pub fn send(&mut self, loan: Place, kind: Kind, byte: u8) -> Result<(), Refusal> {
        self.fill(loan, byte);
        self.0.publish(&loan, kind)
    }

    /// Loans and sends a message for which there is room.
    pub fn submit(&mut self, kind: Kind, len: usize, byte: u8) -> Place {
        let loan = self.try_loan(len).unwrap();
        self.send(loan, kind, byte).unwrap();
        loan
    }

    /// Posts a small message, and sleeps for room if need be.
    pub fn post(&mut self, byte: u8) {
        let loan = self.loan(SMALL);
        self.send(loan, Kind::Post, byte).unwrap();
    }

    /// Takes a slot of the lane out of use, at no cost to the pool.
    pub fn keep_expired_loan(&mut self, svcd: &mut Svcd) {
        self.try_loan(SMALL).unwrap();
        let overdue = svcd.awaited();
        assert!(svcd.expire(overdue));
    }

    /// Posts a loan that expires after the client's last check, so the target must skip it.
    pub fn post_too_late(&mut self, loan: Place, mut svcd: Svcd) {
        let overdue = svcd.awaited();
        freeze_at_next_write(move || assert!(svcd.expire(overdue)));
        assert_eq!(self.send(loan, Kind::Post, 0), Err(Refusal::Expired));
    }

    pub fn has_answer(&self, call: Place) -> bool {
        self.0.has_answer(call.slot)
    }

    pub fn sleep_for_answer(&mut self, call: Place) {
        self.sleep_until(Want::Nothing, |producer| producer.has_answer(call.slot));
    }

    /// Spins for the answer, and gives the byte that fills the reply.
    pub fn collect(&mut self, call: Place) -> Result<u8, Refusal> {
        match spin(|| self.0.collect(call.slot))? {
            Answer::Reply(len) => Ok(self.0.lane.reply(&call, len as usize).byte()),
            answer => panic!("the call was answered with {answer:?}"),
        }
    }

    /// Cancels a loan, or returns a reply.
    pub fn release(&mut self, element: Place) -> Result<(), Refusal> {
        self.0.release(element.slot)
    }

    pub fn abandon(&mut self, call: Place) {
        self.0.abandon(call.slot);
    }

    pub fn flush(&mut self) {
        self.sleep_until(self.0.want_flush(), |producer| producer.refresh() == 0);
    }

    fn sleep_until(&mut self, want: Want, done: impl Fn(&mut Producer) -> bool) {
        while !done(&mut self.0) {
            self.sleep_unless(want, &done);
        }
    }

    fn sleep_unless(&mut self, want: Want, ready: impl FnOnce(&mut Producer) -> bool) {
        self.0.announce_sleep(want);
        if !ready(&mut self.0) {
            self.0.lane.wire.wait();
            self.0.lane.hear(Party::Client);
        }
        self.0.end_sleep();
    }
}

/// Stands for `Dispatcher`, `Ports` and `Waiters`, with one lane.
pub struct Target {
    consumer: Consumer,
    pool: Pool,
    hot: bool,
    want: Want,
}

impl Target {
    /// The next message that has not expired, if there is one.
    pub fn take(&mut self) -> Option<Delivery> {
        while self.consumer.has_message() {
            if let Some(delivery) = self.consumer.next() {
                self.consumer.count_messages(1);
                return Some(delivery);
            }
            assert_ne!(self.consumer.clear_head(), Head::Garbage, "a working lane was ended");
        }
        None
    }

    /// Sleeps until a message comes, and serves it.
    pub fn receive_and_serve(&mut self) -> u8 {
        loop {
            self.heed_summons();
            if self.hot
                && let Some(delivery) = self.take()
            {
                return self.serve(delivery);
            }
            self.sleep();
        }
    }

    /// The byte that fills a request.
    fn read(&self, request: Delivery) -> u8 {
        self.consumer.lane.request(&request.place).byte()
    }

    /// Releases a post, or answers a call with its byte plus one. Gives the byte.
    pub fn serve(&mut self, request: Delivery) -> u8 {
        let (byte, len) = (self.read(request), request.place.len() as u32);
        if request.kind() == Kind::Call {
            self.consumer.lane.reply(&request.place, len as usize).fill(byte + 1);
            assert_eq!(self.read(request), byte, "a reply overlaps its request");
            self.consumer.answer(request.place.slot, Answer::Reply(len));
        } else {
            self.consumer.release(&request);
            self.heed_summons();
        }
        self.review();
        byte
    }

    /// Spins for a message, and serves it.
    pub fn serve_next(&mut self) -> u8 {
        let request = spin(|| self.take());
        self.serve(request)
    }

    fn sleep(&mut self) {
        let was_crowded = self.pool.is_crowded();
        let mut barrier = if was_crowded { Barrier::Heavy } else { Barrier::Fence };
        if self.hot {
            barrier = barrier.max(self.consumer.announce_sleep(Posture::Asleep));
        }
        barrier.pass();
        if self.hot && self.consumer.has_message() {
            return self.consumer.wake();
        }
        self.hot = false;
        self.review();
        if was_crowded || !self.pool.is_crowded() {
            self.pool.reset_attention(CALM);
            self.consumer.lane.wire.wait();
            self.hear();
        }
    }

    fn heed_summons(&mut self) {
        if self.pool.needs_attention(CALM) {
            self.pool.reset_attention(CALM);
            if self.consumer.lane.wire.poll() {
                self.hear();
            }
        }
    }

    fn hear(&mut self) {
        self.consumer.lane.hear(Party::Target);
        self.consumer.wake();
        self.hot = true;
        self.want = self.consumer.lane.want();
    }

    /// Wakes the client if it has what it waits for.
    fn review(&mut self) {
        let due = match self.want {
            Want::Nothing => return,
            Want::Progress { until } | Want::Turn { until, .. } => {
                self.pool.released(self.consumer.lane.account).has_reached(until)
            }
            Want::Room(granules) => {
                let wanted = self.pool.survey(None).used.plus(Quota::one(granules));
                let fits = wanted.fits(self.pool.geometry.pool);
                self.pool.set_crowded(!fits);
                fits
            }
        };
        if due {
            self.want = Want::Nothing;
            self.consumer.alert_client();
        }
    }
}

/// Stands for `SupervisedLane`.
pub struct Svcd {
    overseer: Overseer,
    pool: Pool,
}

impl Svcd {
    /// The one element that waits on the client.
    pub fn awaited(&mut self) -> Awaited {
        let awaited = self.overseer.awaited(&self.pool);
        assert_eq!(awaited.len(), 1);
        awaited[0]
    }

    /// CT runs out. True if the element expired.
    pub fn expire(&mut self, element: Awaited) -> bool {
        !self.overseer.expire(&self.pool, vec![element]).is_empty()
    }

    pub fn reclaim(&mut self) {
        self.pool.revoke_one(self.overseer.lane.account);
        self.overseer.restate(&self.pool, true);
    }

    pub fn trim(&mut self) -> bool {
        self.overseer.trim(&self.pool)
    }
}

pub fn spin<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    loop {
        match attempt() {
            Some(value) => return value,
            None => yield_now(),
        }
    }
}
