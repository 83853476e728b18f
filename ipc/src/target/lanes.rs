//! A target's lanes. It polls the active ones; a parked one knocks or rings when it has news.

use std::sync::Arc;
use std::time::Duration;

use super::eviction::Eviction;
use super::peer::Peer;
use super::watch::Watch;
use crate::abi::{BellState, LaneInfo, Parts, Quota, Want};
use crate::control::LaneFiles;
use crate::error::Result;
use crate::lane::{Barrier, Consumer, Delivery, Head, Lane, Party};
use crate::quota::Pool;
use crate::sys::{Event, Instant, Interest, Poller, Span, failpoint, scaled};

/// Set in the poller's token for a client's pidfd. The rest of a token is the account.
const DEATH: u64 = 1 << 32;
/// How long a lane may be idle before it is parked for the sake of busy ones.
const PARK_AFTER: Duration = Duration::from_millis(10);
/// Idle lanes are polled on while they are this few and the rest are this quiet.
const FEW_LANES: usize = 8;
const FEW_MESSAGES: u64 = scaled(1024, 0) as u64;
/// The most messages that are taken from one lane before the next is read.
const BURST: u32 = 32;
const NO_ACCOUNT: u32 = u32::MAX;
/// A check for idle lanes reads the clock, so it waits for one of these. Without the second, many idle lanes
/// would slow the very messages that lead to their parking.
const MESSAGES_PER_CHECK: u64 = scaled(4096, 1) as u64;
const EMPTY_LOOKS_PER_CHECK: u64 = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Active,
    Parked,
    /// Read to its end. It closes when the program lets go of its last request.
    Drained,
}

#[derive(Debug)]
pub struct ServedLane {
    pub consumer: Consumer,
    pub info: LaneInfo,
    pub peer: Peer,
    /// As of the client's last ring, until it is woken.
    pub want: Want,
    state: State,
    /// A thread works on its last message, and none may have the next. It stays active, but
    /// is not polled.
    withheld: bool,
    pub client_gone: bool,
    taken_at_last_check: u64,
    files: Arc<LaneFiles>,
}

impl ServedLane {
    #[inline(always)]
    pub fn is_drained(&self) -> bool {
        self.state == State::Drained
    }

    /// Whether polling it would do anything.
    fn has_work(&self) -> bool {
        self.client_gone || self.consumer.has_message()
    }
}

/// A message, with what its guard needs.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub account: u32,
    pub delivery: Delivery,
    pub bytes: Span,
}

#[derive(Debug)]
pub struct Lanes {
    by_account: Vec<Option<Box<ServedLane>>>,
    active: Vec<u32>,
    /// An index into `active`, the account there, and how many more messages its burst may have.
    cursor: usize,
    current: u32,
    burst_left: u32,
    /// Messages taken before the present burst.
    received: u64,
    /// Whether the last burst ended in a run of posts, and whether it had all that it may.
    streamed: bool,
    was_full: bool,
    eviction: Eviction,
    last_step: Instant,
    adopted: u64,
    empty_looks: u64,
    last_check: Instant,
    pub watch: Watch,
}

impl Lanes {
    pub fn new(watch: Watch) -> Self {
        Self {
            watch,
            by_account: Vec::new(),
            active: Vec::new(),
            cursor: 0,
            current: NO_ACCOUNT,
            burst_left: BURST,
            received: 0,
            streamed: false,
            was_full: false,
            eviction: Eviction::default(),
            last_step: Instant::now(),
            adopted: 0,
            empty_looks: 0,
            last_check: Instant::now(),
        }
    }

    #[inline(always)]
    pub fn get(&mut self, account: u32) -> Option<&mut ServedLane> {
        self.by_account.get_mut(account as usize)?.as_deref_mut()
    }

    /// An active lane, or that of a request that is still held.
    #[inline(always)]
    pub fn open(&mut self, account: u32) -> &mut ServedLane {
        self.get(account).expect("a lane in use stays open")
    }

    pub fn peers(&self) -> Vec<Peer> {
        let lanes = self.by_account.iter().flatten();
        lanes
            .filter(|served| !served.client_gone && !served.is_drained())
            .map(|served| served.peer)
            .collect()
    }

    /// Takes on a new lane. If it cannot, it closes the account, and svcd tells the client.
    pub fn adopt(
        &mut self,
        account: u32,
        files: Result<Arc<LaneFiles>>,
        pool: &Pool,
        poller: &Poller,
    ) -> Result<()> {
        if account >= pool.geometry.accounts || self.get(account).is_some() {
            return Ok(());
        }
        self.adopted += 1;
        failpoint("target.attach.told");
        let served = files
            .and_then(|files| open_lane(files, self.adopted, pool, poller))
            .inspect_err(|_| pool.close(account))?;
        if self.by_account.len() <= account as usize {
            self.by_account.resize_with(account as usize + 1, || None);
        }
        self.by_account[account as usize] = Some(Box::new(served));
        failpoint("target.attach.mapped");
        self.unpark(account);
        Ok(())
    }

    /// Gives the account that rang, and whether it did so from this CPU.
    pub fn on_event(&mut self, event: Event) -> Option<(u32, bool)> {
        let account = event.token as u32;
        let served = self.get(account)?;
        served.client_gone |= event.hung_up || event.token & DEATH != 0;
        let shares_core = served.consumer.lane.hear(Party::Target);
        self.unpark(account);
        Some((account, shares_core))
    }

    pub fn unpark(&mut self, account: u32) {
        let Some(served) = self.get(account).filter(|served| !served.is_drained()) else { return };
        served.consumer.wake();
        if std::mem::replace(&mut served.state, State::Active) == State::Parked {
            // Not idle until a whole period has passed.
            served.taken_at_last_check = served.consumer.taken().wrapping_sub(1);
            self.active.push(account);
        }
    }

    pub fn unpark_all(&mut self) {
        (0..self.by_account.len() as u32).for_each(|account| self.unpark(account));
    }

    /// Unparks those of these lanes that have a message. True if there was one.
    #[inline(never)]
    pub fn look_at(&mut self, accounts: impl Iterator<Item = u32>) -> bool {
        accounts.fold(false, |found, account| {
            let has_news = self.get(account).is_some_and(|served| {
                served.state == State::Parked && served.consumer.has_message()
            });
            if has_news {
                self.unpark(account);
            }
            found || has_news
        })
    }

    /// A message from the present burst.
    #[inline(always)]
    pub fn take(&mut self) -> Option<Arrival> {
        let account = self.current;
        let consumer = &mut self.by_account.get_mut(account as usize)?.as_mut()?.consumer;
        let burst_left = self.burst_left.checked_sub(1)?;
        let (delivery, bytes) = consumer.next()?;
        self.burst_left = burst_left;
        Some(Arrival { account, delivery, bytes })
    }

    /// See [`Consumer::gather`]. Those messages count towards the burst.
    #[inline]
    pub fn gather(
        &mut self,
        first: &mut Arrival,
        most: usize,
        singles: &mut Vec<Span>,
    ) -> Option<Parts> {
        let served = self.get(first.account).filter(|served| !served.is_drained())?;
        let parts = served.consumer.gather(&mut first.delivery, most, singles);
        if first.account == self.current {
            let count = parts.map_or(singles.len() as u32, |parts| parts.left());
            self.burst_left = self.burst_left.saturating_sub(count);
        }
        parts
    }

    /// Ends the present burst. Gives the number of messages so far.
    #[inline]
    pub fn end_burst(&mut self, pool: &Pool, poller: &Poller) -> u64 {
        let account = std::mem::replace(&mut self.current, NO_ACCOUNT);
        let taken = BURST - std::mem::replace(&mut self.burst_left, BURST);
        let evicts = self.eviction.is_on();
        let Some(served) = self.get(account) else { return self.received };
        served.consumer.count_messages(taken);
        (served.consumer.is_behind, served.consumer.evicts) = (taken == BURST, evicts);
        let head = if taken == 0 { served.consumer.clear_head() } else { Head::Clear };
        (self.streamed, self.was_full) = (served.consumer.posts_in_a_row() > 1, taken == BURST);
        match head {
            Head::Clear => {}
            // Its release may be what a client waits for.
            Head::Skipped => pool.call_attention(),
            Head::Garbage => self.finish(account, pool, poller),
        }
        self.received += u64::from(taken);
        let is_step = self.received % MESSAGES_PER_CHECK < taken.into();
        if is_step && self.streamed {
            self.time_stream();
        }
        if is_step || self.empty_looks > EMPTY_LOOKS_PER_CHECK {
            self.park_idle(pool, poller);
        }
        self.received
    }

    #[cold]
    fn time_stream(&mut self) {
        let now = Instant::now();
        self.eviction.learn(now - std::mem::replace(&mut self.last_step, now));
    }

    /// Whether the last burst ended in a run of posts.
    pub fn last_burst_streamed(&self) -> bool {
        self.streamed
    }

    /// Whether the last burst has emptied the only active lane, of a run of posts.
    #[inline]
    pub fn has_caught_up_with_stream(&self) -> bool {
        self.streamed && !self.was_full && self.active.len() == 1
    }

    /// Begins a burst on the next active lane that has a message. False if none has.
    #[inline]
    pub fn begin_burst(&mut self, pool: &Pool, poller: &Poller) -> bool {
        for _ in 0..self.active.len() {
            self.cursor = if self.cursor + 1 < self.active.len() { self.cursor + 1 } else { 0 };
            let account = self.active[self.cursor];
            let served = self.open(account);
            if served.withheld {
                continue;
            }
            if served.consumer.has_message() {
                self.current = account;
                return true;
            }
            if served.client_gone {
                self.finish(account, pool, poller);
                // The next lane has moved up into its place.
                self.cursor = self.cursor.checked_sub(1).unwrap_or(self.active.len());
            }
            self.empty_looks += 1;
        }
        false
    }

    /// Whether the present burst has more to give.
    pub fn burst_goes_on(&mut self) -> bool {
        self.burst_left > 0
            && self.get(self.current).is_some_and(|served| served.consumer.has_message())
    }

    /// For an active lane. Its burst must then be ended.
    pub fn withhold(&mut self, account: u32) {
        self.open(account).withheld = true;
    }

    pub fn let_go_of(&mut self, account: u32) {
        self.open(account).withheld = false;
    }

    pub fn withholds_any(&self) -> bool {
        self.active_lanes().any(|served| served.withheld)
    }

    /// Whether a client uses a lane that has yet to come from svcd.
    pub fn lacks_one_in_use(&mut self, pool: &Pool) -> bool {
        (0..pool.accounts()).any(|account| {
            self.get(account).is_none()
                && pool.is_open(account)
                && pool.used_by(account) != Quota::NONE
        })
    }

    /// Whether every lane that may be read rings when it has a message.
    pub fn all_ring(&self) -> bool {
        let rings = |served: &ServedLane| served.withheld || served.consumer.has_announced_sleep();
        !self.watch.is_on() && self.active_lanes().all(rings)
    }

    fn active_lanes(&self) -> impl Iterator<Item = &ServedLane> {
        self.active.iter().filter_map(|&account| self.by_account[account as usize].as_deref())
    }

    #[cold]
    fn finish(&mut self, account: u32, pool: &Pool, poller: &Poller) {
        self.active.retain(|&active| active != account);
        let served = self.open(account);
        served.state = State::Drained;
        served.consumer.lane.end();
        failpoint("target.leave.drained");
        self.close_if_done(account, pool, poller);
    }

    #[cold]
    pub fn close_if_done(&mut self, account: u32, pool: &Pool, poller: &Poller) {
        let done =
            |served: &mut Box<ServedLane>| served.is_drained() && served.consumer.holds_nothing();
        if let Some(served) = self.by_account[account as usize].take_if(done) {
            poller.remove(&served.consumer.lane.wire.0);
            poller.remove(&served.files.pidfd);
            pool.close(account);
            let lane = &served.consumer.lane;
            // A pin would keep the whole file in memory. A target that is over has hung up itself.
            if served.client_gone && !pool.life().is_over() && lane.has_pins() {
                // SAFETY: rules 5 and 6. Neither side holds a message, unless the client is faulty.
                (0..2).for_each(|bank| unsafe { lane.free_bank(bank) });
            }
        }
    }

    /// Asks every active lane to ring. False if one turns out to have work.
    pub fn prepare_to_sleep(
        &mut self,
        state: BellState,
        least: Barrier,
        pool: &Pool,
        poller: &Poller,
    ) -> bool {
        let was_watchful = self.watch.end(pool);
        // Its barrier also pairs with `Pool::knock`. A faulty client may have erased any knock.
        self.park(state, least, |_| true, pool, poller)
            & !(was_watchful && self.look_at(0..self.by_account.len() as u32))
    }

    pub fn wake_from_nap(&mut self) {
        for &account in &self.active {
            self.by_account[account as usize].iter_mut().for_each(|served| served.consumer.wake());
        }
    }

    /// Parks the lanes that have gone quiet, where polling them would slow the rest.
    #[cold]
    pub fn park_idle(&mut self, pool: &Pool, poller: &Poller) {
        self.empty_looks = 0;
        if self.by_account.len() < 2 || self.last_check.elapsed() < PARK_AFTER {
            return;
        }
        self.last_check = Instant::now();
        let due = self.watch.review(pool, self.by_account.len() as u32);
        self.look_at(due);
        if self.active.len() < 2 {
            return;
        }
        let traffic =
            |served: &ServedLane| served.consumer.taken().wrapping_sub(served.taken_at_last_check);
        if self.active.len() > FEW_LANES
            || self.active_lanes().map(traffic).sum::<u64>() > FEW_MESSAGES
        {
            self.park(
                BellState::Asleep,
                Barrier::Fence,
                |served| traffic(served) == 0,
                pool,
                poller,
            );
        }
        for index in 0..self.active.len() {
            let served = self.open(self.active[index]);
            served.taken_at_last_check = served.consumer.taken();
        }
    }

    /// True if none of the `chosen` lanes had work. Napping lanes stay active.
    fn park(
        &mut self,
        state: BellState,
        mut barrier: Barrier,
        chosen: impl Fn(&ServedLane) -> bool,
        pool: &Pool,
        poller: &Poller,
    ) -> bool {
        let chosen = |served: &ServedLane| !served.withheld && chosen(served);
        for index in 0..self.active.len() {
            let served = self.open(self.active[index]);
            if chosen(served) {
                barrier = barrier.max(served.consumer.announce_sleep(state));
            }
        }
        barrier.pass();
        failpoint("target.receive.about_to_sleep");
        let mut quiet = true;
        for index in (0..self.active.len()).rev() {
            let account = self.active[index];
            let served = self.open(account);
            if !chosen(served) {
                continue;
            }
            if served.has_work() {
                served.consumer.wake();
                quiet = false;
            } else if served.consumer.is_overwritten() {
                self.finish(account, pool, poller);
            } else if state == BellState::Asleep {
                served.state = State::Parked;
                self.active.swap_remove(index);
            }
        }
        quiet
    }

    /// Tells every client that the target is gone.
    pub fn end_all(&self) {
        self.by_account.iter().flatten().for_each(|served| served.consumer.lane.end());
    }
}

fn open_lane(
    files: Arc<LaneFiles>,
    serial: u64,
    pool: &Pool,
    poller: &Poller,
) -> Result<ServedLane> {
    let LaneFiles { info, memory, wire, pidfd } = &*files;
    let (info, token) = (*info, u64::from(info.account));
    let lane = Lane::map(memory, Arc::clone(wire), pool.geometry, info.account)?;
    poller.add(&wire.0, Interest::Input, token)?;
    poller.add(pidfd, Interest::Input, token | DEATH).inspect_err(|_| poller.remove(&wire.0))?;
    Ok(ServedLane {
        consumer: Consumer::new(lane, pool),
        peer: Peer::new(serial, info),
        info,
        want: Want::Nothing,
        state: State::Parked,
        withheld: false,
        client_gone: false,
        taken_at_last_check: 0,
        files,
    })
}
