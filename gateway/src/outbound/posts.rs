//! Posts to a remote target: batched, stored, and released once they have been processed.
//!
//! One batch is being stored at a time, so the stream has them in order whatever is lost
//! and repeated. Posts that come meanwhile make up the next.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::held::Held;
use crate::broker::{Complaint, RETRY};
use crate::store::{Incarnation, Store};
use crate::wire::{self, BatchName, Caller, Entry};

/// With more batches than this under way, the receiver is behind, and fewer and larger
/// ones let it catch up. The next then waits for a confirmation, or for `LINGER`.
const FEW_BATCHES: usize = 2;
const LINGER: Duration = Duration::from_millis(20);
/// A confirmation can be lost. After this long without one, the broker is asked.
const INQUIRY_INTERVAL: Duration = Duration::from_millis(500);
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
    place: Option<(Incarnation, u64)>,
}

pub struct Poster {
    store: Store,
    link: u64,
    /// Of the stream, as last seen.
    incarnation: Cell<Option<Incarnation>>,
    queue: RefCell<VecDeque<Post>>,
    /// By number, until they are confirmed.
    batches: RefCell<BTreeMap<u64, Batch>>,
    has_work: Notify,
    has_batch: Notify,
    has_confirmed: Notify,
}

impl Poster {
    pub fn new(store: Store, link: u64) -> Self {
        let [has_work, has_batch, has_confirmed] = Default::default();
        let (incarnation, queue, batches) = Default::default();
        Self { store, link, incarnation, queue, batches, has_work, has_batch, has_confirmed }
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
        tokio::join!(
            self.keep_storing(),
            self.keep_listening(confirmations),
            self.keep_inquiring()
        );
    }

    async fn keep_storing(&self) {
        let (mut last_number, mut complaint) = (0, Complaint::default());
        loop {
            if let Some((number, payload)) = self.first_unstored() {
                let put = self.put(number, &payload);
                match self.store.broker.while_connected(put).await {
                    Ok(()) => complaint.withdraw(),
                    Err(error) => {
                        let Store { node, key: (id, _), .. } = &self.store;
                        complaint.make(format!(
                            "posts to target {id} of node {node} must wait: {error}"
                        ));
                        sleep(RETRY).await;
                    }
                }
            } else if self.queue.borrow().is_empty() {
                self.has_work.notified().await;
            } else {
                if self.batches.borrow().len() > FEW_BATCHES {
                    let _ = timeout(LINGER, self.has_confirmed.notified()).await;
                }
                last_number += 1;
                let batch = self.pack();
                self.batches.borrow_mut().insert(last_number, batch);
                self.has_batch.notify_one();
            }
        }
    }

    fn first_unstored(&self) -> Option<(u64, Bytes)> {
        let batches = self.batches.borrow();
        let (&number, batch) = batches.iter().find(|(_, batch)| batch.place.is_none())?;
        Some((number, batch.payload.clone()))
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
        Batch { posts, payload: payload.into(), place: None }
    }

    async fn put(&self, number: u64, payload: &Bytes) -> Result<()> {
        // If that is out of date, an inquiry has the batch stored again, which does no harm.
        let incarnation = match self.incarnation.get() {
            Some(incarnation) => incarnation,
            None => self.store.incarnation().await?,
        };
        self.incarnation.set(Some(incarnation));
        let done_below =
            self.batches.borrow().keys().next().map_or(number, |&first| first.min(number));
        let sequence =
            self.store.put(BatchName { link: self.link, number }, done_below, payload).await?;
        if let Some(batch) = self.batches.borrow_mut().get_mut(&number) {
            batch.place = Some((incarnation, sequence));
        }
        Ok(())
    }

    async fn keep_listening(&self, mut confirmations: Subscriber) {
        while let Some(confirmation) = confirmations.next().await {
            if let Ok((BatchName { number, .. }, _)) = wire::decode(&confirmation.payload) {
                self.confirm(number);
            }
        }
    }

    async fn keep_inquiring(&self) {
        let oldest = || self.batches.borrow().keys().next().copied();
        loop {
            let Some(before) = oldest() else {
                self.has_batch.notified().await;
                continue;
            };
            sleep(INQUIRY_INTERVAL).await;
            if oldest() == Some(before) {
                // The next inquiry will do as well.
                let _ = self.store.broker.while_connected(self.inquire()).await;
            }
        }
    }

    async fn inquire(&self) -> Result<()> {
        let earlier = self.store.incarnation().await?;
        let processed = self.store.processed_up_to().await?;
        let present = self.store.incarnation().await?;
        ensure!(earlier == present, "the stream has just been replaced");
        self.incarnation.set(Some(present));
        let mut done = Vec::new();
        for (&number, batch) in self.batches.borrow_mut().iter_mut() {
            if batch.place.take_if(|(incarnation, _)| *incarnation != present).is_some() {
                self.has_work.notify_one();
            }
            done.extend(batch.place.filter(|&(_, sequence)| sequence <= processed).map(|_| number));
        }
        done.into_iter().for_each(|number| self.confirm(number));
        Ok(())
    }

    fn confirm(&self, number: u64) {
        let batch = self.batches.borrow_mut().remove(&number);
        batch.into_iter().flat_map(|batch| batch.posts).for_each(|post| drop(post.held.release()));
        self.has_confirmed.notify_waiters();
    }
}
