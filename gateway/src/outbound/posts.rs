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
use crate::broker::{FailureLog, RETRY};
use crate::store::Store;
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
    /// Where it lies, once it has been accepted.
    place: Option<u64>,
    /// How often it has gone missing.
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
    has_work: Notify,
    has_confirmed: Notify,
}

impl Poster {
    pub fn new(store: Store, link: u64) -> Self {
        let (queue, batches, has_work, has_confirmed) = Default::default();
        let last_progress = Cell::new(Instant::now());
        Self { store, link, queue, batches, last_progress, has_work, has_confirmed }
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
            if !self.batches.borrow().is_empty() {
                let Store { node, target: id, .. } = &self.store;
                failure.warn(format!("posts to target {id} of node {node} must wait: {error}"));
                sleep(RETRY).await;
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
                } else if under_way > FEW_BATCHES {
                    let linger = (LINGER * (under_way - FEW_BATCHES) as u32).min(LONGEST_LINGER);
                    let _ = timeout(linger, self.has_confirmed.notified()).await;
                }
                *last_number += 1;
                let batch = self.pack();
                self.batches.borrow_mut().insert(*last_number, batch);
            }
        }
    }

    fn first_unstored(&self) -> Option<u64> {
        self.batches.borrow().iter().find(|(_, batch)| batch.place.is_none()).map(|first| *first.0)
    }

    /// As many posts as fit one message, and at least one.
    fn pack(&self) -> Batch {
        let (mut queue, limit) = (self.queue.borrow_mut(), self.store.broker.part_bytes());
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
        Batch { posts, payload: payload.into(), place: None, copy: 0 }
    }

    async fn put(&self, number: u64) -> Result<()> {
        let (copy, payload, done_below) = {
            let batches = self.batches.borrow();
            let Batch { copy, payload, .. } = &batches[&number];
            (*copy, payload.clone(), batches.keys().next().copied().unwrap_or(number))
        };
        let place = self.store.put((self.name(number), copy), done_below, &payload).await?;
        if let Some(batch) = self.batches.borrow_mut().get_mut(&number) {
            batch.place = Some(place);
        }
        Ok(())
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
        let batch = batches.remove(&number);
        batch.into_iter().flat_map(|batch| batch.posts).for_each(|post| drop(post.held.release()));
        self.has_confirmed.notify_waiters();
    }
}
