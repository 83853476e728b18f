//! One live target: its pool, its lanes, and the socket to it.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::Duration;

use crossmem::daemon::{
    Awaited, ClientRow, Denial, Details, Duty, Entry, Fd, Incoming, Interest, LaneInfo, Life,
    Message, Packets, Poller, SupervisedLane, SupervisedPool, descriptors, duplicate, failpoint,
    has_input,
};
use crossmem::{Absence, Element, Error, Result};

use super::lane_watch::{ELASTIC_TRIM_AFTER, LaneWatch, TRIM_AFTER};
use crate::outlet::Outlet;
use crate::token::{Serial, Token};

/// The bytes that an elastic target's lanes may keep warm, however low its memory limit.
const LEAST_KEPT: u64 = 64 << 20;

/// A target that has work and finishes none for this long counts as stalled.
const STALL: Duration = Duration::from_secs(1);

/// Something that the target has yet to be sent.
#[derive(Debug)]
enum Outgoing {
    /// With the client's pidfd, which outlasts the client here.
    Lane(u32, Fd),
    Nudge(u32),
    Adopted(Fd),
}

#[derive(Debug)]
pub struct Supervisor {
    pub serial: Serial,
    /// What the log calls it.
    pub label: String,
    pub control: Outlet,
    pidfd: Option<Fd>,
    /// `None` until a target from before this svcd's time has handed it over.
    pub pool: Option<SupervisedPool>,
    /// False until it has handed over its lanes as well.
    complete: bool,
    /// Why the handover failed. The target then serves its old clients unwatched.
    obstacle: Option<String>,
    hung_up: bool,
    /// Whether the target has been asked to restore its socket, and has yet to.
    socket_missing: bool,
    pub lanes: BTreeMap<u32, LaneWatch>,
    /// The last messages of lanes that have gone, until they are added to the entry.
    uncounted: u64,
    outbox: VecDeque<Outgoing>,
    /// The bytes that it has received, and the messages that it has failed.
    work: [u64; 3],
    /// When it was last seen to have finished a message.
    progressed_at: Duration,
}

impl Supervisor {
    /// `pool` is `None` for a target that an earlier svcd registered.
    pub fn new(
        serial: Serial,
        control: Outlet,
        pidfd: Option<Fd>,
        pool: Option<SupervisedPool>,
        poller: &Poller,
    ) -> Result<Self> {
        poller.add(
            &control.socket,
            Interest::InputAndOutput,
            Token::TargetSocket(serial).into(),
        )?;
        let (lanes, outbox) = (BTreeMap::new(), VecDeque::new());
        let mut supervisor = Self {
            serial,
            control,
            pidfd: None,
            complete: pool.is_some(),
            pool,
            obstacle: None,
            hung_up: false,
            socket_missing: false,
            lanes,
            uncounted: 0,
            outbox,
            label: String::new(),
            work: [0; 3],
            progressed_at: Duration::ZERO,
        };
        if let Some(pidfd) = pidfd {
            supervisor
                .watch_process(pidfd, poller)
                .inspect_err(|_| poller.remove(&supervisor.control.socket))?;
        }
        Ok(supervisor)
    }

    fn watch_process(&mut self, pidfd: Fd, poller: &Poller) -> Result<()> {
        poller.add(&pidfd, Interest::Input, Token::TargetDeath(self.serial).into())?;
        self.pidfd.replace(pidfd).inspect(|old| poller.remove(old));
        Ok(())
    }

    /// Answers the registration. If that fails, the socket reports a hang-up.
    pub fn welcome(&self, entry: Entry, epoch: BorrowedFd<'_>) {
        let Some([board, ledger]) = self.pool.as_ref().map(SupervisedPool::for_target) else {
            return;
        };
        let socket = &self.control.socket;
        if socket.send(&Message::Registered(entry), &[board, ledger, epoch]).is_err() {
            socket.shut_down();
        }
    }

    /// Gives the target the epoch file, and has it restore its own socket.
    pub fn adopt(&mut self, epoch: Fd) {
        self.outbox.push_back(Outgoing::Adopted(epoch));
        self.send_outbox();
    }

    /// True once for each time that the target's own socket at `path` is deleted under it.
    pub fn has_lost_socket(&mut self, path: &Path) -> bool {
        let missing = !path.exists() && !self.life().is_over();
        !std::mem::replace(&mut self.socket_missing, missing) && missing
    }

    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    pub fn needs_ticks(&self) -> bool {
        !self.lanes.is_empty() || !self.outbox.is_empty()
    }

    /// What the board says, or `Dead` if the kernel knows better.
    pub fn life(&self) -> Life {
        let died = self.hung_up
            || self.pidfd.as_ref().is_some_and(|pidfd| has_input(pidfd, Duration::ZERO));
        match self.pool.as_ref().map_or(Life::Active, SupervisedPool::life) {
            life if died && !life.is_over() => Life::Dead,
            life => life,
        }
    }

    /// Reads and writes as much as the socket allows. A handover may fill in `entry`.
    pub fn serve_socket(&mut self, entry: &mut Entry, poller: &Poller) {
        let was_complete = self.complete;
        while !self.hung_up {
            let is_handing_over = !self.complete && self.obstacle.is_none();
            let outcome = match self.control.socket.receive() {
                Ok(Incoming::Nothing) => break,
                Ok(Incoming::Message(Message::Denied(Denial::Failed(why)), _)) => {
                    tracing::error!("target {} has turned a client away: {why}", self.label);
                    self.drop_closed_lanes(poller);
                    Ok(())
                }
                Ok(Incoming::Message(message, fds)) if is_handing_over => {
                    self.take_over(message, fds, entry, poller)
                }
                Ok(Incoming::Unknown(error)) if is_handing_over => Err(error),
                // Whatever it says, it lives.
                Ok(Incoming::Message(..) | Incoming::Unknown(_)) => Ok(()),
                Ok(Incoming::Closed) => {
                    self.hung_up = true;
                    Ok(())
                }
                Err(error) => {
                    tracing::error!("cannot supervise target {}: {error}", self.label);
                    self.hung_up = true;
                    Ok(())
                }
            };
            if let Err(error) = outcome {
                self.give_up_handover(entry, &error, poller);
            }
        }
        if !was_complete {
            // A spinning target goes on with its handover only when it is called.
            self.pool.iter().for_each(SupervisedPool::call_attention);
        }
        self.control.review();
        self.send_outbox();
    }

    /// What svcd lacks or cannot read is no reason to end a target or its lanes.
    fn give_up_handover(&mut self, entry: &Entry, error: &Error, poller: &Poller) {
        let remedy = match error {
            Error::System { .. } => "be restarted",
            _ => "be of a later release",
        };
        let why = format!("svcd must {remedy} to take over target {}: {error}", entry.id);
        tracing::error!("{why}");
        self.obstacle = Some(why);
        std::mem::take(&mut self.lanes).values_mut().for_each(|watch| _ = watch.unwatch(poller));
    }

    fn take_over(
        &mut self,
        message: Message,
        fds: Vec<Fd>,
        entry: &mut Entry,
        poller: &Poller,
    ) -> Result<()> {
        match (message, &self.pool) {
            (Message::Resume(told), None) => {
                let [board, ledger, pidfd] = descriptors(fds)?;
                self.pool = Some(SupervisedPool::adopt(&told, board, ledger)?);
                self.watch_process(pidfd, poller)?;
                failpoint("svcd.handover.took_pool");
                let Entry { token, id, nucid, pid, uid, .. } = *entry;
                *entry =
                    Entry { token, id, nucid, pid, uid, stale: 0, ..told }.with_history_of(entry);
            }
            (Message::Lane(info), Some(pool)) => {
                let [memory, wire, pidfd] = descriptors(fds)?;
                let lane = SupervisedLane::adopt(pool, info.account, memory, wire)?;
                failpoint("svcd.handover.took_lane");
                self.lanes.insert(
                    info.account,
                    LaneWatch::new(
                        lane,
                        info,
                        pidfd,
                        Token::ClientGone(self.serial, info.account),
                        poller,
                    )?
                    .count_from_now(),
                );
            }
            (Message::Resumed, Some(pool)) => {
                failpoint("svcd.handover.took_all");
                // Lanes that the last svcd made, and died before it could pass on.
                pool.accounts()
                    .filter(|account| !self.lanes.contains_key(account))
                    .for_each(|account| pool.close(account));
                self.complete = true;
            }
            _ => return Err(Error::Protocol("its handover is out of order".into())),
        }
        Ok(())
    }

    /// Makes a lane, and gives it to the target and to the client at `socket`.
    pub fn attach(
        &mut self,
        entry: &Entry,
        socket: &Packets,
        info: LaneInfo,
        pidfd: Fd,
        poller: &Poller,
    ) -> Result<(), Denial> {
        self.drop_closed_lanes(poller);
        let (Some(pool), Some(target)) = (&self.pool, &self.pidfd) else {
            return Err(Denial::Absent(Absence::Gone));
        };
        let account = (0..entry.max_clients).find(|account| !self.lanes.contains_key(account)).ok_or_else(|| {
            Denial::Failed(format!("target {} already has its {} clients; the most is 8192, or a third of its ulimit -Hn", entry.id, entry.max_clients))
        })?;
        let for_target = duplicate(&pidfd)?;
        let (lane, clients_wire) = SupervisedLane::create(pool, account)?;
        failpoint("svcd.attach.made_lane");
        let watch = LaneWatch::new(
            lane,
            LaneInfo { account, ..info },
            pidfd,
            Token::ClientGone(self.serial, account),
            poller,
        )
        .inspect_err(|_| pool.close(account))?;
        let [board, ledger] = pool.for_client();
        self.lanes.insert(account, watch);
        self.outbox.push_back(Outgoing::Lane(account, for_target));
        // The target first: should svcd die in between, no message is stranded.
        send_all(&mut self.outbox, &self.control, &self.lanes, pool);
        failpoint("svcd.attach.told_target");
        let fds = [
            self.lanes[&account].lane.memory(),
            clients_wire.as_fd(),
            board,
            ledger,
            target.as_fd(),
        ];
        // On failure the client's end of the wire closes, which ends the lane.
        socket
            .send(&Message::Attached(*entry, account), &fds)
            .map_err(|error| Denial::Failed(format!("cannot pass descriptors: {error}")))
    }

    fn send_outbox(&mut self) {
        if let Some(pool) = self.pool.as_ref().filter(|_| self.complete) {
            send_all(&mut self.outbox, &self.control, &self.lanes, pool);
        }
    }

    pub fn client_gone(&mut self, account: u32, poller: &Poller) {
        let (Some(pool), Some(watch)) = (&mut self.pool, self.lanes.get_mut(&account)) else {
            return;
        };
        failpoint("svcd.leave.noticed");
        watch.forget_client(poller);
        failpoint("svcd.leave.ended_lane");
        let is_unsent_lane = |outgoing: &Outgoing| matches!(outgoing, Outgoing::Lane(unsent, _) if *unsent == account);
        if watch.reclaim_from_departed(pool)
            && let Some(index) = self.outbox.iter().position(is_unsent_lane)
        {
            self.outbox.remove(index);
            pool.close(account);
        }
        failpoint("svcd.leave.reclaimed");
        pool.call_attention();
        pool.measure();
        self.lanes.values_mut().for_each(|watch| watch.offer_room(pool, true));
        self.drop_closed_lanes(poller);
    }

    /// Applies CT, and takes back what idle clients do not need.
    pub fn tick(&mut self, entry: &mut Entry, now: Duration, poller: &Poller) {
        let Some(pool) = &self.pool else { return };
        let timeouts_before = entry.timeouts;
        let (mut garbled, mut has_progressed) = (Vec::new(), false);
        // Warm pages are kept only while they take no more than requests and replies may.
        let resident =
            || self.lanes.values().fold(0, |sum, watch| watch.resident.saturating_add(sum));
        let keeps_pages = pool
            .memory_limit()
            .is_some_and(|limit| resident() <= (2 * limit as u64).max(LEAST_KEPT));
        let trim_after = if keeps_pages { ELASTIC_TRIM_AFTER } else { TRIM_AFTER };
        for watch in self
            .lanes
            .values_mut()
            .filter(|watch| watch.client_lives() && pool.is_open(watch.info.account))
        {
            let findings = watch.inspect(pool, now, entry.timeout(), trim_after);
            has_progressed |= findings.has_progressed;
            entry.timeouts += findings.expired.len() as u64;
            findings
                .expired
                .iter()
                .for_each(|element| log_timeout(&self.label, entry, &watch.info, element));
            // Only once, as the target may be stopped.
            let is_queued = |outgoing: &Outgoing| matches!(*outgoing, Outgoing::Nudge(account) if account == watch.info.account);
            if findings.needs_nudge && !self.outbox.iter().any(is_queued) {
                self.outbox.push_back(Outgoing::Nudge(watch.info.account));
            }
            garbled.extend(findings.garbled.then_some(watch.info));
        }
        for LaneInfo { account, job, pid, .. } in garbled {
            let (id, job) = (&self.label, job.text());
            tracing::warn!(
                "target {id}, job {job}, pid {pid}: its lane holds garbage, and is ended"
            );
            self.client_gone(account, poller);
        }
        self.take_stock(entry, poller);
        if has_progressed {
            self.progressed_at = now;
        }
        if let Some(pool) = &self.pool {
            pool.set_roster(pool.roster().with_stalled(self.is_stalled(now)));
            self.lanes
                .values_mut()
                .for_each(|watch| watch.offer_room(pool, entry.timeouts != timeouts_before));
        }
        self.control.unthrottle();
        self.send_outbox();
    }

    /// When the oldest message of a live client that waits for the target was first seen.
    fn waiting_since(&self) -> Option<Duration> {
        self.lanes
            .values()
            .filter(|watch| watch.client_lives())
            .filter_map(|watch| watch.backlog.since())
            .min()
    }

    fn is_stalled(&self, now: Duration) -> bool {
        self.waiting_since().is_some_and(|since| now - since.max(self.progressed_at) >= STALL)
    }

    /// But for its token, its name and its type.
    pub fn details(&self, now: Duration) -> Details {
        let oldest_ms = self
            .waiting_since()
            .map_or(0, |since| (now - since).as_millis())
            .try_into()
            .unwrap_or(u32::MAX);
        let [bytes, failures, _] = self.work;
        Details {
            bytes,
            failures,
            oldest_ms,
            is_stalled: self.is_stalled(now).into(),
            ..Details::default()
        }
    }

    /// Brings the entry's counts up to date.
    pub fn take_stock(&mut self, entry: &mut Entry, poller: &Poller) {
        self.drop_closed_lanes(poller);
        self.count_messages(entry);
        let Some(pool) = &mut self.pool else { return };
        for watch in self.lanes.values_mut().filter(|watch| !watch.client_lives()) {
            watch.reclaim_from_departed(pool);
        }
        (entry.elements_in_use, entry.buffers_in_use) = pool.measure();
        entry.peak_elements = entry.peak_elements.max(entry.elements_in_use);
        entry.peak_buffers = entry.peak_buffers.max(entry.buffers_in_use);
        let (mut shares, mut large_bytes) = (BTreeMap::<u32, u64>::new(), 0);
        for watch in self.lanes.values().filter(|watch| watch.lane.has_quota(pool)) {
            *shares.entry(watch.info.pid).or_default() += watch.lane.share(pool);
            large_bytes += watch.lane.large_bytes(pool);
        }
        entry.elastic = entry.elastic.with_in_use(large_bytes);
        let users = shares.into_iter().filter(|&(_, share)| share > 0);
        entry.top_client = users.max_by_key(|&(_, share)| share).map_or(0, |(pid, _)| pid);
        entry.clients = self.clients();
    }

    pub fn count_messages(&mut self, entry: &mut Entry) {
        let Some(pool) = &self.pool else { return };
        self.lanes.values_mut().for_each(|watch| add(&mut self.work, watch.count_work(pool)));
        let new: u64 = self.lanes.values_mut().map(|watch| watch.count_messages(pool)).sum();
        let others = [&mut self.uncounted, &mut self.work[2]].map(std::mem::take);
        entry.messages =
            others.into_iter().fold(entry.messages.wrapping_add(new), u64::wrapping_add);
    }

    pub fn client_rows(&self, entry: &Entry) -> Vec<ClientRow> {
        let Some(pool) = &self.pool else { return Vec::new() };
        let live = self.lanes.values().filter(|watch| watch.client_lives());
        live.map(|watch| watch.row(pool, entry)).collect()
    }

    pub fn queue(&mut self) -> Vec<Element> {
        let Some(pool) = &self.pool else { return Vec::new() };
        let open = self.lanes.values_mut().filter(|watch| pool.is_open(watch.info.account));
        open.flat_map(|watch| watch.lane.elements(pool, watch.info)).collect()
    }

    pub fn clients(&self) -> u32 {
        self.lanes.values().filter(|watch| watch.client_lives()).count() as u32
    }

    fn drop_closed_lanes(&mut self, poller: &Poller) {
        let Some(pool) = &self.pool else { return };
        self.lanes.retain(|&account, watch| {
            let open = pool.is_open(account);
            if !open {
                self.uncounted += watch.count_messages(pool);
                add(&mut self.work, watch.count_work(pool));
                watch.forget_client(poller);
            }
            open
        });
    }

    /// Tells the target and every client that it is over.
    pub fn end(mut self, life: Life, poller: &Poller) {
        self.pool.iter().for_each(|pool| pool.advance(life));
        failpoint("svcd.force.announced");
        if life == Life::ForcedOut {
            let _ = self.control.socket.send(&Message::ForcedOut, &[]);
        }
        self.lanes.values_mut().for_each(|watch| watch.forget_client(poller));
        self.pidfd.iter().for_each(|pidfd| poller.remove(pidfd));
        poller.remove(&self.control.socket);
        self.control.socket.shut_down();
    }
}

fn add(sums: &mut [u64; 3], more: [u64; 3]) {
    *sums = [0, 1, 2].map(|index| sums[index].wrapping_add(more[index]));
}

fn send_all(
    outbox: &mut VecDeque<Outgoing>,
    control: &Outlet,
    lanes: &BTreeMap<u32, LaneWatch>,
    pool: &SupervisedPool,
) {
    while let Some(outgoing) = outbox.front() {
        let is_sent = match outgoing {
            Outgoing::Lane(account, pidfd) => lanes.get(account).is_none_or(|watch| {
                control.send(
                    &Message::Lane(watch.info),
                    &[watch.lane.memory(), watch.lane.wire(), pidfd.as_fd()],
                )
            }),
            Outgoing::Nudge(account) => control.send(&Message::Nudge(*account), &[]),
            Outgoing::Adopted(epoch) => control.send(&Message::Adopted, &[epoch.as_fd()]),
        };
        if !is_sent {
            // The rest waits for it to read its socket.
            return pool.call_attention();
        }
        failpoint("svcd.attach.calling_target");
        outbox.pop_front();
        pool.call_attention();
    }
}

fn log_timeout(label: &str, target: &Entry, client: &LaneInfo, element: &Awaited) {
    let neglect = match element.duty {
        Duty::Send => "a loan was not sent",
        Duty::Collect => "a reply was not collected",
        Duty::Return => "a reply was not returned",
        Duty::Read => "a stream was not read",
    };
    tracing::warn!(
        "ADAM93 user gone: target {}, job {}, user {}, pid {}: {neglect} within {:?}; its element and buffers are released",
        label,
        client.job.text(),
        client.uid,
        client.pid,
        target.timeout(),
    );
}
