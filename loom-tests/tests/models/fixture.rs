//! Sets up the shipped client, target and supervisor, and gives the models their messages.

use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crossmem_on_loom::daemon::{
    Abilities, Awaited, Entry, LaneInfo, Message, Paths, SupervisedLane, SupervisedPool,
};
pub use crossmem_on_loom::daemon::{Duty, Life};
use crossmem_on_loom::lanes::Supervisor;
use crossmem_on_loom::outlet::InFlight;
use crossmem_on_loom::sys::{self, Fd, Packets, Parker, Poller};
pub use crossmem_on_loom::*;

/// A message that lies in its CQE.
pub const SMALL: usize = 8;
/// A message that needs an attached buffer.
pub const LARGE: usize = 161;
/// A message that needs a heap, and two buffers of the memory pool.
pub const HUGE: usize = 193;
pub const CT: Duration = Duration::from_secs(10);
const ID: u16 = 7;

/// A target with this NC and NAB, which polls the lanes of `N` clients.
pub fn site<const N: usize>(elements: u32, buffers: u32) -> ([Client; N], Target, Svcd) {
    site_with(elements, buffers, |options| options)
}

pub fn site_with<const N: usize>(
    elements: u32,
    buffers: u32,
    adjust: impl FnOnce(TargetOptions) -> TargetOptions,
) -> ([Client; N], Target, Svcd) {
    build(elements, buffers, None, adjust)
}

/// An elastic target with this NC, and the memory for so many [`HUGE`] requests.
pub fn elastic_site<const N: usize>(elements: u32, requests: usize) -> ([Client; N], Target, Svcd) {
    let limits = Elastic { max_message: HUGE, memory_limit: requests * 384 };
    let socket = Packets::expect_at(&paths().socket());
    socket.send(&Message::Greeting(Abilities::OURS), &[]).unwrap();
    let adjust = |options: TargetOptions| {
        options.elastic(true).max_message(HUGE).memory_limit(limits.memory_limit)
    };
    build(elements, 1, Some(limits), adjust)
}

/// A named target with NC=1, and its keeper thread, which ends with it.
pub fn named_site<const N: usize>() -> ([Client; N], Target, Svcd, impl FnOnce()) {
    let socket = Packets::expect_at(&paths().socket());
    socket.send(&Message::Greeting(Abilities::OURS), &[]).unwrap();
    let options =
        Target::named("n").svc(&svc().on_demand(false)).elastic(false).elements(1).buffers(1);
    let ([], target, mut svcd) = build(1, 1, None, |_| options.max_message(LARGE));
    let clients = [(); N].map(|()| svcd.connect());
    svcd.entry.id = 0;
    (clients, target, svcd, sys::take_spawned())
}

fn build<const N: usize>(
    elements: u32,
    buffers: u32,
    limits: Option<Elastic>,
    adjust: impl FnOnce(TargetOptions) -> TargetOptions,
) -> ([Client; N], Target, Svcd) {
    let entry = Entry {
        elastic: limits.map_or(ElasticRow::FIXED, ElasticRow::new),
        id: ID,
        token: sys::random(),
        elements,
        buffers,
        max_message: if limits.is_some() { 192 } else { LARGE as u32 },
        max_clients: 3,
        timeout_ns: CT.as_nanos() as u64,
        ..Entry::default()
    };
    let socket = Packets::expect_at(&paths().socket());
    let mut svcd = Svcd::new(entry, socket, Some(SupervisedPool::create(&entry).unwrap()));
    svcd.supervisor.welcome(entry, svcd.epoch.as_fd());
    let options = Target::options(ID).svc(&svc()).elements(elements).buffers(buffers);
    let target = adjust(options.max_message(LARGE)).register().unwrap();
    let clients = [(); N].map(|()| svcd.connect());
    (0..2).for_each(|_| assert_idle(&target));
    (clients, target, svcd)
}

pub fn svc() -> Svc {
    Svc::new("/model")
}

pub fn paths() -> Paths {
    Paths::of(&svc()).unwrap()
}

/// svcd, less its event loop: a model makes each of that loop's calls.
pub struct Svcd {
    pub supervisor: Supervisor,
    entry: Entry,
    poller: Poller,
    epoch: Fd,
    now: Duration,
    pidfds: Vec<Fd>,
}

impl Svcd {
    fn new(entry: Entry, socket: Packets, pool: Option<SupervisedPool>) -> Self {
        let (poller, epoch) = (Poller::new().unwrap(), sys::create_sealed("", 8).unwrap());
        let control = InFlight::new(usize::MAX / 2).outlet(socket);
        let supervisor = Supervisor::new(0, control, sys::own_pidfd().ok(), pool, &poller).unwrap();
        Self { supervisor, entry, poller, epoch, now: Duration::ZERO, pidfds: Vec::new() }
    }

    pub fn connect(&mut self) -> Client {
        self.expect_client();
        self.client_options().connect().unwrap()
    }

    pub fn client_options(&self) -> ClientOptions {
        Client::options(ID).svc(&svc())
    }

    /// Answers the next that attaches.
    pub fn expect_client(&mut self) {
        let (socket, pidfd) = (Packets::expect_at(&paths().socket()), sys::own_pidfd().unwrap());
        self.pidfds.push(pidfd);
        let info = LaneInfo::default();
        self.supervisor.attach(&self.entry, &socket, info, pidfd, &self.poller).unwrap();
    }

    /// Kills this svcd. The next one connects to the target, and changes the epoch.
    pub fn restart(self) -> Self {
        let Self { supervisor, entry, epoch, pidfds, .. } = self;
        supervisor.control.socket.shut_down();
        let socket = Packets::connect(&paths().target(&entry)).unwrap();
        let mut next = Self { epoch, pidfds, ..Self::new(entry, socket, None) };
        next.supervisor.adopt(epoch);
        sys::write_file(epoch, 1);
        next
    }

    /// FORCE before the handover, when only the socket and the epoch can tell of it.
    pub fn force_without_board(self) {
        let epoch = self.epoch;
        self.end(Life::ForcedOut);
        sys::write_file(epoch, 2);
    }

    pub fn await_handover(&mut self) {
        while !self.supervisor.is_complete() {
            assert!(self.poller.wait::<8>(None).unwrap().len() > 0);
            self.serve_socket();
        }
    }

    pub fn serve_socket(&mut self) {
        self.supervisor.serve_socket(&mut self.entry, &self.poller);
    }

    /// Stopped peers have all the descriptors that may be in flight.
    pub fn use_up_budget(&mut self) {
        self.supervisor.control =
            InFlight::new(0).outlet(Packets(self.supervisor.control.socket.0));
    }

    /// Looks at the lanes, so long after the last look.
    pub fn tick(&mut self, after: Duration) {
        self.now += after;
        self.supervisor.tick(&mut self.entry, self.now, &self.poller);
    }

    /// CT runs out on all that waits on a client, and on its place in line.
    pub fn time_out(&mut self) {
        [Duration::ZERO, CT].into_iter().for_each(|time| self.tick(time));
    }

    /// The first client dies.
    pub fn bury_client(&mut self) {
        self.pidfds[0].mark_dead();
        self.supervisor.client_gone(0, &self.poller);
    }

    /// Tells the target and the clients that it is over.
    pub fn end(self, life: Life) {
        self.supervisor.end(life, &self.poller);
    }

    pub fn pool(&mut self) -> &mut SupervisedPool {
        self.supervisor.pool.as_mut().unwrap()
    }

    /// The elements that the ledger counts as in use.
    pub fn in_use(&mut self) -> u32 {
        self.pool().measure().0
    }

    /// Takes one step of a tick on the first lane. A whole tick has too many schedules.
    pub fn on_lane<T>(
        &mut self,
        step: impl FnOnce(&mut SupervisedLane, &SupervisedPool) -> T,
    ) -> T {
        let Supervisor { lanes, pool, .. } = &mut self.supervisor;
        step(&mut lanes.get_mut(&0).unwrap().lane, pool.as_ref().unwrap())
    }

    /// The one element that waits on the first client.
    pub fn awaited(&mut self) -> Awaited {
        let [element] = self.on_lane(SupervisedLane::awaited).try_into().unwrap();
        element
    }

    /// CT runs out on one element. True if it expired.
    pub fn expire(&mut self, element: Awaited) -> bool {
        !self.on_lane(|lane, pool| lane.expire(pool, vec![element])).is_empty()
    }

    pub fn reclaim(&mut self) {
        self.on_lane(|lane, pool| lane.reclaim(pool, true));
    }

    pub fn trim(&mut self) -> bool {
        self.on_lane(SupervisedLane::trim)
    }
}

/// Each message is one byte, repeated.
pub fn byte(payload: &[u8]) -> u8 {
    assert!(payload.iter().all(|&byte| byte == payload[0]), "a torn payload");
    payload[0]
}

/// A loan for which there is room. It is written in two steps, so that a death can tear it.
pub fn filled(client: &Client, len: usize, byte: u8) -> Loan<'_> {
    let mut loan = client.try_loan(len).unwrap();
    loan[0] = byte;
    loan.fill(byte);
    loan
}

pub fn post(client: &Client, len: usize, byte: u8) {
    filled(client, len, byte).post().unwrap();
}

pub fn call(client: &Client, len: usize, byte: u8) -> Pending<'_> {
    filled(client, len, byte).call().unwrap()
}

/// Releases a post, or answers a call with its byte plus one. Gives the byte.
pub fn serve(request: Request<'_>) -> u8 {
    let (received, len) = (byte(&request), request.len());
    if request.is_call() {
        let mut reply = request.loan_reply(len).unwrap();
        reply.fill(received + 1);
        assert_eq!(byte(reply.split().0), received, "a reply overlaps its request");
        assert!(matches!(reply.send(), Ok(()) | Err(Error::ForcedOut)));
    }
    received
}

/// Sleeps for a message if need be, and serves it.
pub fn receive(target: &Target) -> u8 {
    serve(target.receive().unwrap())
}

/// Serves a message if there is one.
pub fn try_receive(target: &Target) -> Option<u8> {
    target.try_receive().unwrap().map(serve)
}

#[track_caller]
pub fn assert_idle(target: &Target) {
    assert_eq!(try_receive(target), None);
}

/// The byte that fills a reply, or the response code.
pub fn outcome(reply: Result<impl std::ops::Deref<Target = [u8]>>) -> Result<u8, u16> {
    reply.map(|reply| byte(&reply)).map_err(response)
}

pub fn response(error: Error) -> u16 {
    error.response().unwrap_or_else(|| panic!("no response code: {error}"))
}

/// One call is enough, in a model, for both ends of a lane to stream.
pub fn make_streaming(client: &Client, target: &Target) {
    let pending = call(client, SMALL, 0);
    receive(target);
    pending.wait().unwrap();
    assert_idle(target);
}

/// A call passes through each slot of a lane with NC=1, and NC is neither more nor less.
pub fn assert_lane_works(client: &Client, target: &Target, svcd: &mut Svcd) {
    for byte in [50, 60] {
        let pending = call(client, LARGE, byte);
        assert_eq!((svcd.in_use(), receive(target)), (1, byte));
        assert_eq!(outcome(pending.wait()), Ok(byte + 1));
    }
    assert_eq!(svcd.in_use(), 0);
}

/// `client` can have all of a pool whose NC and NAB are both `size`, and no more.
pub fn assert_pool_is_whole(client: &Client, size: usize) {
    let _all = Vec::from_iter((0..size).map(|_| client.try_loan(LARGE).expect("quota was lost")));
    assert!(client.try_loan(SMALL).is_err(), "quota was gained");
}

pub fn spin<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    loop {
        match attempt() {
            Some(value) => return value,
            None => sys::yield_now(),
        }
    }
}

/// An event loop's wait.
pub fn until_readable(handle: impl AsFd) {
    assert!(Parker::of_this_thread().unwrap().park(Some(handle), None));
}

pub fn is_readable(handle: impl AsFd) -> bool {
    sys::has_input(handle, Duration::ZERO)
}

/// Polls a future that nobody will wake until it has fallen asleep, or has ended.
pub fn poll<T>(mut future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    let mut polls = (0..4).map(|_| future.as_mut().poll(&mut Context::from_waker(Waker::noop())));
    polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
}

/// An executor for one task.
pub fn block_on<T>(driver: &shared::Driver, future: impl Future<Output = T>) -> T {
    let (parker, mut future) = (Parker::of_this_thread().unwrap(), std::pin::pin!(future));
    let waker = Waker::from(parker.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        // Only the waker leads to another poll.
        while parker.park(Some(driver), None) {
            assert!(driver.dispatch());
        }
    }
}

/// Takes a slot of the first lane out of use, at no cost to the pool.
pub fn keep_expired_loan(client: &Client, svcd: &mut Svcd) {
    std::mem::forget(client.try_loan(SMALL).unwrap());
    let overdue = svcd.awaited();
    assert!(svcd.expire(overdue));
}

/// Posts a loan that expires after the client's last check, so the target must skip it.
pub fn post_too_late(send: impl FnOnce() -> Result<()>, svcd: &mut Svcd) {
    let overdue = svcd.awaited();
    let sent = sys::freeze_after_writes(0, || assert!(svcd.expire(overdue)), send);
    assert_eq!(sent.map_err(response), Err(254));
}

/// Does all that a sender does before it sleeps for room.
pub fn join_line(client: &Client) {
    client.try_loan(SMALL).unwrap_err();
    client.arm().unwrap();
}

/// Sleeps until the line wakes this client, and then posts.
pub fn post_when_woken(client: &Client, byte: u8) {
    until_readable(client);
    client.post(&[byte]).unwrap();
}
