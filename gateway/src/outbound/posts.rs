//! Posts to a remote target: batched, stored, and released once they have been processed.
//!
//! One batch is being stored at a time, so the stream has them in order whatever is lost
//! and repeated. Posts that come meanwhile make up the next.
//!
//! Only the remote gateway confirms a batch. One that has left the stream unconfirmed is
//! stored again, as it may have been lost. If it was processed, that gateway knows it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::held::Held;
use crate::broker::RETRY;
use crate::failure_log::FailureLog;
use crate::pace::Pace;
use crate::store::{NoRoom, Store};
use crate::wire::{self, BatchName, Caller, Entry};

/// With more batches than this under way, the receiver is behind, and fewer and larger
/// ones let it catch up. The next then waits for a confirmation, or for `LINGER` per batch
/// too many. A fixed wait would let enough senders swamp the receiver with small batches.
const FEW_BATCHES: usize = 2;
const LINGER: Duration = Duration::from_millis(20);
/// Bounds how late a post is accepted while its target is stuck.
const LONGEST_LINGER: Duration = Duration::from_millis(500);
/// After this long without a confirmation, the broker is asked whether it has the batches.
const INQUIRY_INTERVAL: Duration = Duration::from_secs(5);
/// More than the entries for a post and its caller add to it.
const ENTRY_BYTES: usize = 64;

pub struct Post {
    pub held: Held,
    pub caller: Rc<Caller>,
    pub _unconfirmed: TaskTrackerToken,
}

struct Batch {
    posts: Vec<Post>,
    payload: Bytes,
    /// The most payload for one message.
    part_bytes: usize,
    /// When it was last sent to the broker.
    sent: Instant,
    /// Where it lies, once it has been accepted.
    place: Option<u64>,
    /// How often it has gone missing, or found no room.
    copy: u32,
}

pub struct Poster {
    store: Store,
    link: u64,
    queue: RefCell<VecDeque<Post>>,
    /// By number, until they are confirmed.
    batches: RefCell<BTreeMap<u64, Batch>>,
    /// When the first of them became the first, or was last asked after.
    last_progress: Cell<Instant>,
    last_confirmation: Cell<Instant>,
    /// From the sending of a batch to its confirmation, so it knows the other node's link too.
    pace: Pace,
    /// Lowered for a stream that is too small for whole steps.
    most_batch_bytes: Cell<usize>,
    has_work: Notify,
    has_confirmed: Notify,
}

impl Poster {
    pub fn new(store: Store, link: u64) -> Self {
        Self {
            store,
            link,
            queue: RefCell::default(),
            batches: RefCell::default(),
            last_progress: Cell::new(Instant::now()),
            last_confirmation: Cell::new(Instant::now()),
            pace: Pace::default(),
            most_batch_bytes: Cell::new(usize::MAX),
            has_work: Notify::new(),
            has_confirmed: Notify::new(),
        }
    }

    pub fn send(&self, post: Post) {
        let mut queue = self.queue.borrow_mut();
        if queue.is_empty() {
            self.has_work.notify_one();
        }
        queue.push_back(post);
    }

    /// Never returns.
    pub async fn run(&self, confirmations: Subscriber) {
        tokio::join!(self.keep_storing(), self.keep_listening(confirmations));
    }

    async fn keep_storing(&self) {
        let (mut last_number, mut failure) = (0, FailureLog::default());
        loop {
            let work = self.store_while_all_is_well(&mut last_number, &mut failure);
            let Err(error) = self.store.broker.while_connected(work).await;
            if !self.store.broker.is_connected() {
                self.pace.start_over();
                for batch in self.batches.borrow_mut().values_mut() {
                    batch.part_bytes = batch.part_bytes.min(self.pace.bytes());
                }
            }
            if !self.batches.borrow().is_empty() {
                let Store { node, target: id, .. } = &self.store;
                failure.warn(format!("posts to target {id} of node {node} must wait: {error}"));
                // Uneven, or two that have room only by turns could go on colliding.
                sleep(RETRY.mul_f64(0.5 + fastrand::f64())).await;
            }
        }
    }

    async fn store_while_all_is_well(
        &self,
        last_number: &mut u64,
        failure: &mut FailureLog,
    ) -> Result<Infallible> {
        // First, or a new batch would overtake one that the broker has lost.
        self.inquire().await?;
        let mut was_full = false;
        loop {
            let inquiry_is_due = self.last_progress.get() + INQUIRY_INTERVAL;
            let under_way = self.batches.borrow().len();
            if let Some(number) = self.first_unstored() {
                self.put(number).await?;
                failure.clear();
            } else if under_way > 0 && Instant::now() >= inquiry_is_due {
                self.inquire().await?;
            } else if self.queue.borrow().is_empty() {
                tokio::select! {
                    () = self.has_work.notified() => {}
                    () = sleep_until(inquiry_is_due), if under_way > 0 => {}
                }
            } else {
                if under_way == 0 {
                    self.last_progress.set(Instant::now());
                } else if under_way > FEW_BATCHES && !was_full {
                    let linger = (LINGER * (under_way - FEW_BATCHES) as u32).min(LONGEST_LINGER);
                    let _ = timeout(linger, self.has_confirmed.notified()).await;
                }
                *last_number += 1;
                let batch = self.pack();
                was_full = !self.queue.borrow().is_empty();
                self.batches.borrow_mut().insert(*last_number, batch);
            }
        }
    }

    fn first_unstored(&self) -> Option<u64> {
        self.batches.borrow().iter().find(|(_, batch)| batch.place.is_none()).map(|first| *first.0)
    }

    /// As many posts as fit one message, and at least one.
    fn pack(&self) -> Batch {
        let part_bytes = self.store.broker.step_bytes(&self.pace);
        let (mut queue, limit) =
            (self.queue.borrow_mut(), part_bytes.min(self.most_batch_bytes.get()));
        let (mut posts, mut payload) = (Vec::<Post>::new(), Vec::new());
        while let Some(post) = queue.pop_front() {
            let bytes: &[u8] = post.held.request();
            if !posts.is_empty() && payload.len() + ENTRY_BYTES + bytes.len() > limit {
                queue.push_front(post);
                break;
            }
            if !posts.last().is_some_and(|last| Rc::ptr_eq(&last.caller, &post.caller)) {
                Entry::Caller(Caller::clone(&post.caller)).append_to(&mut payload);
            }
            Entry::Post(bytes).append_to(&mut payload);
            posts.push(post);
        }
        Batch {
            posts,
            payload: payload.into(),
            part_bytes,
            sent: Instant::now(),
            place: None,
            copy: 0,
        }
    }

    async fn put(&self, number: u64) -> Result<()> {
        let (copy, payload, part_bytes, done_below) = {
            let mut batches = self.batches.borrow_mut();
            let done_below = batches.keys().next().copied().unwrap_or(number);
            let batch = batches.get_mut(&number).expect("it has just been found");
            batch.sent = Instant::now();
            // The broker may have come back with another limit.
            let part_bytes = batch.part_bytes.min(self.store.broker.part_bytes());
            (batch.copy, batch.payload.clone(), part_bytes, done_below)
        };
        let stored =
            self.store.put((self.name(number), copy), done_below, (&payload, part_bytes)).await;
        let mut batches = self.batches.borrow_mut();
        let is_last = batches.keys().next_back() == Some(&number);
        let Some(batch) = batches.get_mut(&number) else { return Ok(()) };
        match stored.as_ref().map_err(anyhow::Error::downcast_ref) {
            // The posts of an earlier batch cannot go back without losing their order.
            Err(Some(&NoRoom::Ever(most))) if is_last || batch.posts.len() == 1 => {
                self.undo(std::mem::take(&mut batch.posts), payload.len(), most);
                batches.remove(&number);
                return Ok(());
            }
            Err(Some(_)) => batch.copy += 1,
            _ => {}
        }
        batch.place = Some(stored?);
        Ok(())
    }

    /// For a batch that can never be stored. Several posts go into smaller ones, and one alone fails.
    fn undo(&self, mut posts: Vec<Post>, batch_bytes: usize, most: u64) {
        if posts.len() > 1 {
            self.most_batch_bytes.set(batch_bytes.min(most as usize) / 2);
            let mut queue = self.queue.borrow_mut();
            posts.into_iter().rev().for_each(|post| queue.push_front(post));
        } else if let Some(Post { held, .. }) = posts.pop() {
            let (len, node, why) = (held.request().len(), &self.store.node, NoRoom::Ever(most));
            let text =
                format!("a post of {len} bytes cannot go to node {node}, as {why}; raise them");
            // That logs the text, and counts the failure.
            let _ = held.release().fail(&text);
        }
    }

    fn name(&self, number: u64) -> BatchName {
        BatchName { link: self.link, number }
    }

    async fn keep_listening(&self, mut confirmations: Subscriber) {
        while let Some(confirmation) = confirmations.next().await {
            if let Ok((BatchName { number, .. }, _)) = wire::decode(&confirmation.payload) {
                self.confirm(number);
            }
        }
    }

    /// Has the batches that are no longer in the stream stored again.
    async fn inquire(&self) -> Result<()> {
        let place_of = |(&number, batch): (&u64, &Batch)| Some((number, batch.place?));
        let places = Vec::from_iter(self.batches.borrow().iter().filter_map(place_of));
        let holds = async |(number, place)| self.store.holds(self.name(number), place).await;
        // A stream is processed from its start and loses its end, so its middle needs no look.
        let mut missing = Vec::new();
        let mut unknown = places.into_iter();
        while let Some(first) = unknown.next()
            && !holds(first).await?
        {
            missing.push(first.0);
        }
        while let Some(last) = unknown.next_back()
            && !holds(last).await?
        {
            missing.push(last.0);
        }
        if !missing.is_empty() {
            // Their confirmations may be on the way.
            sleep(RETRY).await;
        }
        for number in missing {
            if let Some(batch) = self.batches.borrow_mut().get_mut(&number) {
                (batch.place, batch.copy) = (None, batch.copy + 1);
            }
        }
        self.last_progress.set(Instant::now());
        Ok(())
    }

    fn confirm(&self, number: u64) {
        let mut batches = self.batches.borrow_mut();
        if batches.keys().next() == Some(&number) {
            self.last_progress.set(Instant::now());
        }
        if let Some(batch) = batches.remove(&number) {
            // It had the path to itself only once the one before was through.
            let began = batch.sent.max(self.last_confirmation.replace(Instant::now()));
            self.pace.note(batch.payload.len(), began.elapsed());
            batch.posts.into_iter().for_each(|post| drop(post.held.release()));
        }
        self.has_confirmed.notify_waiters();
    }
}
