//! Other nodes' posts to one target. A batch leaves the stream only once the target has
//! processed all of it.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::Result;
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{AckKind, Message};
use crossmem::{Error, shared};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::clients::Clients;
use super::ledger::{ALL, Ledger};
use crate::broker::{Complaint, RETRY};
use crate::store::{ACK_WAIT, Store};
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName, Caller, Unreadable};

pub struct Courier<'a> {
    pub store: Store,
    pub clients: Rc<Clients>,
    pub ledger: &'a mut Ledger,
}

impl Courier<'_> {
    pub async fn run(mut self, replicas: u8, end: CancellationToken) {
        let (mut consumer, mut complaint) = (None, Complaint::default());
        while let Some(next) = end.run_until_cancelled(self.next(&mut consumer, replicas)).await {
            let outcome = match next {
                Ok(Some(batch)) => self.take(&batch).await,
                next => next.map(drop),
            };
            match outcome {
                Ok(()) => complaint.withdraw(),
                Err(error) => {
                    complaint
                        .make(format!("posts to target {} must wait: {error:#}", self.store.key.0));
                    end.run_until_cancelled(sleep(RETRY)).await;
                }
            }
        }
    }

    /// After anything but a batch, the consumer is looked up anew, in case it has been lost.
    async fn next(&self, kept: &mut Option<PullConsumer>, replicas: u8) -> Result<Option<Message>> {
        let pull = async {
            let consumer = match kept.take() {
                Some(consumer) => consumer,
                None => self.store.open(replicas).await?,
            };
            Ok(Store::next(&consumer).await?.inspect(|_| *kept = Some(consumer)))
        };
        self.store.broker.while_connected(pull).await
    }

    async fn take(&mut self, batch: &Message) -> Result<()> {
        let broker = self.store.broker.clone();
        let acknowledge = async |kind| {
            if broker.is_connected() {
                // If this is lost the batch comes again, and the ledger knows of it.
                let _ = batch.ack_with(kind).await;
            }
        };
        let outcome = tokio::select! {
            outcome = self.process(batch) => outcome,
            never = async {
                loop {
                    sleep(ACK_WAIT / 4).await;
                    acknowledge(AckKind::Progress).await;
                }
            } => never,
        };
        match outcome {
            Ok(name) => {
                acknowledge(AckKind::Ack).await;
                broker.tell(subjects::confirmations(name.link), wire::encode(&name, &[])).await;
            }
            Err(error) if error.downcast_ref() == Some(&Unreadable::Junk) => {
                tracing::warn!("dropping a message for target {}, as {error}", self.store.key.0);
                acknowledge(AckKind::Ack).await;
            }
            Err(error) => {
                acknowledge(AckKind::Nak(None)).await;
                return Err(error);
            }
        }
        Ok(())
    }

    async fn process(&mut self, batch: &Message) -> Result<BatchName> {
        let (header, inline) = wire::decode::<BatchHeader>(&batch.payload)?;
        let (processed, broker) = (self.ledger.look_up(&header), self.store.broker.clone());
        let payload = match header.parts {
            _ if processed == ALL => None,
            0 => Some(inline),
            _ => broker.while_connected(self.store.join_parts(&header)).await?,
        };
        if let Some(payload) = payload {
            self.deliver(header.name, wire::runs(&payload)?, processed).await?;
        }
        if header.parts > 0 {
            broker.while_connected(self.store.delete_parts(header.name)).await?;
        }
        Ok(header.name)
    }

    /// Posts all but the first `processed`, and waits until the target has processed them.
    async fn deliver(
        &mut self,
        name: BatchName,
        runs: Vec<(Caller, Vec<&[u8]>)>,
        processed: usize,
    ) -> Result<(), Error> {
        let (mut used, mut sent) = (HashMap::new(), 0);
        let send_all = async {
            for (caller, posts) in &runs {
                let client = self.clients.get(name.link, caller).await?;
                let client = used.entry(caller.connection).or_insert(client);
                for post in posts {
                    let outcome = if sent < processed { Ok(()) } else { send(client, post).await };
                    // That one may have arrived, and the flush will tell.
                    sent += usize::from(matches!(outcome, Ok(()) | Err(Error::Unconfirmed { .. })));
                    outcome?;
                }
            }
            Ok(())
        };
        let mut outcome = send_all.await;
        let mut is_flushed = true;
        for client in used.values() {
            let flushed = client.flush_async().await;
            is_flushed &= flushed.is_ok();
            outcome = outcome.and(flushed);
        }
        // A target that ends in good order has processed all that it took. Of one that
        // died, nobody knows which posts it had.
        if is_flushed {
            self.ledger.record(name, if outcome.is_ok() { ALL } else { sent.max(processed) });
        }
        if outcome.is_err() {
            used.into_keys().for_each(|connection| self.clients.forget((name.link, connection)));
        }
        outcome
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
