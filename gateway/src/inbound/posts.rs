//! Other nodes' posts to one target. A batch leaves the stream only once the target has
//! processed all of it.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::Result;
use async_nats::jetstream::{AckKind, Message};
use crossmem::{Error, shared};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::clients::Clients;
use super::progress::{ALL, Progress};
use crate::broker::RETRY;
use crate::failure_log::FailureLog;
use crate::options::StreamFlags;
use crate::store::{ACK_WAIT, Reader, Store};
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName, Caller, Unreadable};

pub struct Delivery<'a> {
    pub store: Store,
    pub clients: Rc<Clients>,
    pub progress: &'a mut Progress,
    pub end: CancellationToken,
}

impl Delivery<'_> {
    pub async fn run(mut self, flags: StreamFlags) {
        let (mut reader, mut failure) = (None, FailureLog::default());
        // A batch that was left unfinished is the next to come.
        let (end, mut may_be_begun) = (self.end.clone(), true);
        while let Some(next) = end.run_until_cancelled(self.next(&mut reader, flags)).await {
            let outcome = match next {
                Ok(Some(batch)) => {
                    let outcome = self.take(&batch, may_be_begun).await;
                    may_be_begun = outcome.is_err();
                    outcome
                }
                next => next.map(drop),
            };
            match outcome {
                Ok(()) => failure.clear(),
                Err(_) if end.is_cancelled() => {}
                Err(error) => {
                    let id = &self.store.target;
                    failure.warn(format!("posts to target {id} must wait: {error:#}"));
                    end.run_until_cancelled(sleep(RETRY)).await;
                }
            }
        }
    }

    /// After anything but a batch, the consumer is looked up anew, in case it has been lost.
    async fn next(&self, kept: &mut Option<Reader>, flags: StreamFlags) -> Result<Option<Message>> {
        let pull = async {
            let reader = match kept.take() {
                Some(reader) => reader,
                None => self.store.open(flags).await?,
            };
            let batch = reader.next().await?;
            match batch {
                Some(_) => *kept = Some(reader),
                None => self.store.unblock(&reader).await?,
            }
            Ok(batch)
        };
        self.store.broker.while_connected(pull).await
    }

    async fn take(&mut self, batch: &Message, may_be_begun: bool) -> Result<()> {
        let broker = self.store.broker.clone();
        let acknowledge = async |kind| {
            if broker.is_connected() {
                // If this is lost the batch comes again, and is known as processed.
                let _ = batch.ack_with(kind).await;
            }
        };
        let outcome = tokio::select! {
            outcome = self.process(batch, may_be_begun) => outcome,
            never = async {
                loop {
                    sleep(ACK_WAIT / 4).await;
                    acknowledge(AckKind::Progress).await;
                }
            } => never,
        };
        match outcome {
            Ok(name) => {
                // First, as a sender that misses a batch in the stream stores it again.
                broker.tell(subjects::confirmations(name.link), wire::encode(&name, &[])).await;
                acknowledge(AckKind::Ack).await;
            }
            Err(error)
                if matches!(error.downcast_ref(), Some(Unreadable::Junk | Unreadable::Partial)) =>
            {
                tracing::warn!("dropping a message for target {}, as {error}", self.store.target);
                acknowledge(AckKind::Ack).await;
            }
            Err(error) => {
                acknowledge(AckKind::Nak(None)).await;
                let place = batch.info().map_or(0, |info| info.stream_sequence);
                return Err(error.context(format!("message {place} of the stream")));
            }
        }
        Ok(())
    }

    async fn process(&mut self, batch: &Message, may_be_begun: bool) -> Result<BatchName> {
        let (header, inline) = wire::decode::<BatchHeader>(&batch.payload)?;
        let (name, store) = (header.name, self.store.clone());
        let broker = &store.broker;
        let bookmark =
            if may_be_begun { broker.while_connected(store.bookmark(name)).await? } else { None };
        let before = self.progress.look_up(&header).max(bookmark.unwrap_or(0));
        self.progress.record(name, before);
        let mut places = Vec::new();
        if before != ALL {
            let payload = match header.parts {
                0 => Some(inline),
                _ => broker.while_connected(store.join_parts(&header, &mut places)).await?,
            };
            let payload = payload.ok_or(Unreadable::Partial)?;
            let (processed, outcome) = self.deliver(name.link, wire::runs(&payload)?, before).await;
            self.progress.record(name, processed);
            if processed != before && processed != ALL {
                broker.while_connected(store.set_bookmark(name, processed)).await?;
            }
            outcome?;
        }
        if header.parts > 0 || bookmark.is_some() {
            broker.while_connected(store.delete_annexes(name, &places)).await?;
        }
        Ok(name)
    }

    /// Posts all but the first `before`, and waits for the target. Gives how many are now
    /// known to be processed.
    async fn deliver(
        &self,
        link: u64,
        runs: Vec<(Caller, Vec<&[u8]>)>,
        before: usize,
    ) -> (usize, Result<(), Error>) {
        let (mut used, mut sent) = (HashMap::new(), before);
        let send_all = async {
            let mut skip = before;
            for (caller, posts) in &runs {
                let (skipped, posts) = posts.split_at(skip.min(posts.len()));
                skip -= skipped.len();
                // A batch can have more callers than the target takes at once.
                if posts.is_empty() {
                    continue;
                }
                let client = self.clients.get(link, caller).await?;
                let client = used.entry(caller.connection).or_insert(client);
                for post in posts {
                    let outcome = send(client, post).await;
                    // That one may have arrived, and the flush will tell.
                    sent += usize::from(matches!(outcome, Ok(()) | Err(Error::Unconfirmed { .. })));
                    outcome?;
                }
            }
            Ok(())
        };
        let mut outcome =
            self.end.run_until_cancelled(send_all).await.unwrap_or(Err(Error::Stopped));
        let mut processed = if outcome.is_ok() { ALL } else { sent };
        for client in used.values() {
            // A target that ends in good order has processed all that it took. Of one that
            // died, nobody knows which posts it had.
            if let Err(error) = flush(client).await {
                (processed, outcome) = (before, Err(error));
            }
        }
        // Without svcd, these connections could not be made again.
        if outcome.as_ref().is_err_and(|error| !matches!(error, Error::NoDaemon(_))) {
            used.into_keys().for_each(|connection| self.clients.forget((link, connection)));
        }
        (processed, outcome)
    }
}

async fn send(client: &shared::Client, post: &[u8]) -> Result<(), Error> {
    loop {
        match client.post_async(post).await {
            // This process was stopped in the middle of it, and it was not delivered.
            Err(Error::Expired) => {}
            Err(error @ Error::TooLarge { .. }) => {
                tracing::error!("dropping a post that was sent to an earlier target: {error}");
                return Ok(());
            }
            sent => return sent,
        }
    }
}

/// Fails only if the target has gone. A wait also fails when this process has run out of
/// descriptors, and giving up then would repeat the posts.
async fn flush(client: &shared::Client) -> Result<(), Error> {
    let flushed = client.flush_async().await;
    if flushed.as_ref().is_err_and(|error| error.response() != Some(148)) {
        while !client.try_flush()? {
            sleep(RETRY).await;
        }
        return Ok(());
    }
    flushed
}
