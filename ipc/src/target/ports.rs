//! A target's lanes. It polls the hot ones in turn; a parked one rings when it has news.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use super::Peer;
use crate::control::{LaneInfo, descriptors};
use crate::error::Result;
use crate::protocol::consumer::{Consumer, Delivery, Head};
use crate::protocol::doorbell::Barrier;
use crate::protocol::lane::{Lane, Party};
use crate::protocol::pool::Pool;
use crate::protocol::words::{Posture, Want};
use crate::sys::poller::{Event, Interest, Poller};
use crate::sys::process::{descriptor_limits, raise_descriptor_limit};
use crate::sys::region::{Access, Region};
use crate::sys::{Span, Wire, failpoint};

/// Set in the poller's token for a client's pidfd. The rest of a token is the account.
const DEATH: u64 = 1 << 32;
/// How long a lane may be idle before it is parked for the sake of busy ones.
const PARK_AFTER: Duration = Duration::from_millis(10);
/// Idle lanes are polled on while they are this few and the rest are this quiet.
const FEW_LANES: usize = 8;
const FEW_MESSAGES: u64 = 1024;
/// The most messages that are taken from one lane before the others get their turn.
const BURST: u32 = 32;
const NO_ACCOUNT: u32 = u32::MAX;
/// Tidying reads the clock, so it waits for one of these. Without the second, many idle lanes
/// would slow the very messages that lead to their parking.
const MESSAGES_PER_TIDY: u64 = 4096;
const EMPTY_LOOKS_PER_TIDY: u64 = 65_536;
const DESCRIPTOR_HEADROOM: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Hot,
    Parked,
    /// Read to its end. It closes when the program lets go of its last request.
    Drained,
}

#[derive(Debug)]
pub struct Port {
    pub consumer: Consumer,
    pub info: LaneInfo,
    pub peer: Peer,
    /// As of the client's last summons, until it is woken.
    pub want: Want,
    state: State,
    /// A thread works on its last message, and none may have the next. It stays hot, but
    /// is not polled.
    withheld: bool,
    client_gone: bool,
    taken_at_last_tidy: u64,
    memory: File,
    pidfd: OwnedFd,
}

impl Port {
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 3] {
        [self.memory.as_fd(), self.consumer.lane.wire.0.as_fd(), self.pidfd.as_fd()]
    }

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
pub struct Ports {
    by_account: Vec<Option<Box<Port>>>,
    hot: Vec<u32>,
    /// An index into `hot`, the account there, and how many more messages its turn lasts.
    turn: usize,
    current: u32,
    burst_left: u32,
    /// Messages taken before the present turn.
    received: u64,
    streamed: bool,
    adopted: u64,
    empty_looks: u64,
    last_tidy: Instant,
}

impl Ports {
    pub fn new() -> Self {
        Self {
            by_account: Vec::new(),
            hot: Vec::new(),
            turn: 0,
            current: NO_ACCOUNT,
            burst_left: BURST,
            received: 0,
            streamed: false,
            adopted: 0,
            empty_looks: 0,
            last_tidy: Instant::now(),
        }
    }

    #[inline(always)]
    pub fn get(&mut self, account: u32) -> Option<&mut Port> {
        self.by_account.get_mut(account as usize)?.as_deref_mut()
    }

    /// The port of a hot lane, or of a request that is still held.
    #[inline(always)]
    pub fn open(&mut self, account: u32) -> &mut Port {
        self.get(account).expect("a port in use stays open")
    }

    pub fn first_from(&self, account: u32) -> Option<&Port> {
        self.by_account.get(account as usize..)?.iter().find_map(Option::as_deref)
    }

    pub fn peers(&self) -> Vec<Peer> {
        let ports = self.by_account.iter().flatten();
        ports.filter(|port| !port.client_gone && !port.is_drained()).map(|port| port.peer).collect()
    }

    /// Takes on a new lane. If it cannot, it closes the account, and svcd tells the client.
    pub fn adopt(
        &mut self,
        info: LaneInfo,
        fds: Vec<OwnedFd>,
        pool: &Pool,
        poller: &Poller,
    ) -> Result<()> {
        let account = info.account;
        if account >= pool.geometry.accounts || self.get(account).is_some() {
            return Ok(());
        }
        self.adopted += 1;
        failpoint("target.attach.told");
        let port = open_port(info, self.adopted, fds, pool, poller)
            .inspect_err(|_| pool.close(account))?;
        if self.by_account.len() <= account as usize {
            self.by_account.resize_with(account as usize + 1, || None);
        }
        self.by_account[account as usize] = Some(Box::new(port));
        failpoint("target.attach.mapped");
        self.heat(account);
        Ok(())
    }

    /// Gives the account that rang, and whether it did so from this CPU.
    pub fn on_event(&mut self, event: Event) -> Option<(u32, bool)> {
        let account = event.token as u32;
        let port = self.get(account)?;
        port.client_gone |= event.hung_up || event.token & DEATH != 0;
        let shares_core = port.consumer.lane.hear(Party::Target);
        self.heat(account);
        Some((account, shares_core))
    }

    pub fn heat(&mut self, account: u32) {
        let Some(port) = self.get(account).filter(|port| !port.is_drained()) else { return };
        port.consumer.wake();
        if std::mem::replace(&mut port.state, State::Hot) == State::Parked {
            // Not idle until a whole period has passed.
            port.taken_at_last_tidy = port.consumer.taken().wrapping_sub(1);
            self.hot.push(account);
        }
    }

    pub fn heat_all(&mut self) {
        (0..self.by_account.len() as u32).for_each(|account| self.heat(account));
    }

    /// A message from the lane whose turn it is.
    #[inline(always)]
    pub fn take(&mut self) -> Option<Arrival> {
        let account = self.current;
        let consumer = &mut self.by_account.get_mut(account as usize)?.as_mut()?.consumer;
        let burst_left = self.burst_left.checked_sub(1)?;
        // Each way has its own end, so that the first is compiled for its one case.
        if let Some(delivery) = consumer.next_small_post() {
            self.burst_left = burst_left;
            return Some(Arrival {
                account,
                delivery,
                bytes: consumer.lane.request(&delivery.place),
            });
        }
        let delivery = consumer.next()?;
        self.burst_left = burst_left;
        Some(Arrival { account, delivery, bytes: consumer.lane.request(&delivery.place) })
    }

    /// Ends the present turn. Gives the number of messages so far.
    #[inline]
    pub fn end_turn(&mut self, pool: &Pool, poller: &Poller) -> u64 {
        let account = std::mem::replace(&mut self.current, NO_ACCOUNT);
        let taken = BURST - std::mem::replace(&mut self.burst_left, BURST);
        let Some(port) = self.get(account) else { return self.received };
        port.consumer.count_messages(taken);
        let head = if taken == 0 { port.consumer.clear_head() } else { Head::Clear };
        self.streamed = port.consumer.posts_in_a_row() > 1;
        match head {
            Head::Clear => {}
            // Its release may be what a client waits for.
            Head::Skipped => pool.call_attention(),
            Head::Garbage => self.finish(account, pool, poller),
        }
        self.received += u64::from(taken);
        if self.received % MESSAGES_PER_TIDY < taken.into()
            || self.empty_looks > EMPTY_LOOKS_PER_TIDY
        {
            self.tidy(pool, poller);
        }
        self.received
    }

    /// Whether the last turn ended in a run of posts.
    pub fn last_turn_streamed(&self) -> bool {
        self.streamed
    }

    /// Gives the turn to the next hot lane that has a message. False if none has.
    #[inline]
    pub fn begin_turn(&mut self, pool: &Pool, poller: &Poller) -> bool {
        for _ in 0..self.hot.len() {
            self.turn = if self.turn + 1 < self.hot.len() { self.turn + 1 } else { 0 };
            let account = self.hot[self.turn];
            let port = self.open(account);
            if port.withheld {
                continue;
            }
            if port.consumer.has_message() {
                self.current = account;
                return true;
            }
            if port.client_gone {
                self.finish(account, pool, poller);
                // The next lane has moved up into its place.
                self.turn = self.turn.checked_sub(1).unwrap_or(self.hot.len());
            }
            self.empty_looks += 1;
        }
        false
    }

    /// Whether the present turn has more to give.
    pub fn turn_goes_on(&mut self) -> bool {
        self.burst_left > 0
            && self.get(self.current).is_some_and(|port| port.consumer.has_message())
    }

    /// Call between turns, for a hot lane.
    pub fn withhold(&mut self, account: u32) {
        self.open(account).withheld = true;
    }

    pub fn let_go_of(&mut self, account: u32) {
        self.open(account).withheld = false;
    }

    pub fn withholds_any(&self) -> bool {
        self.hot_ports().any(|port| port.withheld)
    }

    /// Whether every lane that may be read rings when it has a message.
    pub fn all_ring(&self) -> bool {
        self.hot_ports().all(|port| port.withheld || port.consumer.has_announced_sleep())
    }

    fn hot_ports(&self) -> impl Iterator<Item = &Port> {
        self.hot.iter().filter_map(|&account| self.by_account[account as usize].as_deref())
    }

    #[cold]
    fn finish(&mut self, account: u32, pool: &Pool, poller: &Poller) {
        self.hot.retain(|&hot| hot != account);
        let port = self.open(account);
        port.state = State::Drained;
        port.consumer.lane.end();
        failpoint("target.leave.drained");
        self.close_if_done(account, pool, poller);
    }

    #[cold]
    pub fn close_if_done(&mut self, account: u32, pool: &Pool, poller: &Poller) {
        let done = |port: &mut Box<Port>| port.is_drained() && port.consumer.holds_nothing();
        if let Some(port) = self.by_account[account as usize].take_if(done) {
            poller.remove(&port.consumer.lane.wire.0);
            poller.remove(&port.pidfd);
            pool.close(account);
        }
    }

    /// Asks every hot lane to ring. False if one turns out to have work.
    pub fn prepare_to_sleep(
        &mut self,
        posture: Posture,
        least: Barrier,
        pool: &Pool,
        poller: &Poller,
    ) -> bool {
        self.park(posture, least, |_| true, pool, poller)
    }

    pub fn wake_from_nap(&mut self) {
        for &account in &self.hot {
            self.by_account[account as usize].iter_mut().for_each(|port| port.consumer.wake());
        }
    }

    /// Parks the lanes that have gone quiet, where polling them would slow the rest.
    #[cold]
    pub fn tidy(&mut self, pool: &Pool, poller: &Poller) {
        self.empty_looks = 0;
        if self.hot.len() < 2 || self.last_tidy.elapsed() < PARK_AFTER {
            return;
        }
        self.last_tidy = Instant::now();
        let traffic = |port: &Port| port.consumer.taken().wrapping_sub(port.taken_at_last_tidy);
        if self.hot.len() > FEW_LANES || self.hot_ports().map(traffic).sum::<u64>() > FEW_MESSAGES {
            self.park(Posture::Asleep, Barrier::Fence, |port| traffic(port) == 0, pool, poller);
        }
        for index in 0..self.hot.len() {
            let port = self.open(self.hot[index]);
            port.taken_at_last_tidy = port.consumer.taken();
        }
    }

    /// Parks the lanes whose clients sleep until their turn.
    pub fn park_those_in_line(&mut self, pool: &Pool, poller: &Poller) {
        let is_in_line = |port: &Port| matches!(port.want, Want::Turn { .. });
        if self.hot.len() > 2 {
            self.park(Posture::Asleep, Barrier::Fence, is_in_line, pool, poller);
        }
    }

    /// True if none of the `chosen` lanes had work. Napping lanes stay hot.
    fn park(
        &mut self,
        posture: Posture,
        mut barrier: Barrier,
        chosen: impl Fn(&Port) -> bool,
        pool: &Pool,
        poller: &Poller,
    ) -> bool {
        let chosen = |port: &Port| !port.withheld && chosen(port);
        for index in 0..self.hot.len() {
            let port = self.open(self.hot[index]);
            if chosen(port) {
                barrier = barrier.max(port.consumer.announce_sleep(posture));
            }
        }
        barrier.pass();
        failpoint("target.receive.about_to_sleep");
        let mut quiet = true;
        for index in (0..self.hot.len()).rev() {
            let account = self.hot[index];
            let port = self.open(account);
            if !chosen(port) {
                continue;
            }
            if port.has_work() {
                port.consumer.wake();
                quiet = false;
            } else if port.consumer.is_overwritten() {
                self.finish(account, pool, poller);
            } else if posture == Posture::Asleep {
                port.state = State::Parked;
                self.hot.swap_remove(index);
            }
        }
        quiet
    }

    /// Tells every client that the target is gone.
    pub fn end_all(&self) {
        self.by_account.iter().flatten().for_each(|port| port.consumer.lane.end());
    }
}

fn open_port(
    info: LaneInfo,
    serial: u64,
    fds: Vec<OwnedFd>,
    pool: &Pool,
    poller: &Poller,
) -> Result<Port> {
    let [memory, wire, pidfd] = descriptors(fds)?;
    if pidfd.as_raw_fd() as u64 + DESCRIPTOR_HEADROOM > descriptor_limits().0 {
        raise_descriptor_limit();
    }
    let memory = File::from(memory);
    let region = Region::map_sealed(&memory, pool.geometry.lane_bytes(), Access::ReadWrite)?;
    let token = u64::from(info.account);
    poller.add(&wire, Interest::Input, token)?;
    poller.add(&pidfd, Interest::Input, token | DEATH).inspect_err(|_| poller.remove(&wire))?;
    Ok(Port {
        consumer: Consumer::new(Lane::new(region, Wire(wire), pool.geometry, info.account), pool),
        peer: Peer::new(serial, info),
        info,
        want: Want::Nothing,
        state: State::Parked,
        withheld: false,
        client_gone: false,
        taken_at_last_tidy: 0,
        memory,
        pidfd,
    })
}
