//! A node's JetStream stream, where batches lie from their acceptance until they are processed.
//!
//! It is a work queue with one consumer per target. Each is given one batch at a time, so
//! a batch that is delivered again cannot be overtaken. A batch can have *annexes*, on
//! subjects that no consumer reads: its parts, and a bookmark.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, RawMessageError, RawMessageErrorKind, RetentionPolicy};
use async_nats::jetstream::{self, Message};
use bytes::Bytes;
use crossmem::Address;
use futures_util::StreamExt;

use crate::broker::Broker;
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName, Key};

/// After this long without a sign of progress, the broker delivers a batch again.
pub const ACK_WAIT: Duration = Duration::from_secs(2);
const PULL_TIME: Duration = Duration::from_secs(5);
const BOOKMARK: &str = "bookmark";

/// The part of a stream that is for one target.
#[derive(Clone)]
pub struct Store {
    pub broker: Broker,
    pub node: String,
    pub key: Key,
    pub target: Address,
}

impl Store {
    fn jetstream(&self) -> &jetstream::Context {
        &self.broker.jetstream
    }

    async fn stream(&self) -> Result<stream::Stream<()>> {
        Ok(self.jetstream().get_stream_no_info(subjects::stream(&self.node)).await?)
    }

    /// Stores a batch, and gives its place in the stream. The broker ignores a repeat of
    /// the same `copy`, for two minutes.
    pub async fn put(
        &self,
        (name, copy): (BatchName, u32),
        done_below: u64,
        payload: &Bytes,
    ) -> Result<u64> {
        let part_bytes = self.broker.part_bytes();
        let mut header = BatchHeader { name, done_below, parts: 0, part_bytes: part_bytes as u32 };
        let id = format!("{:x}-{}-{copy}-{part_bytes}", name.link, name.number);
        if payload.len() > part_bytes {
            for part in payload.chunks(part_bytes) {
                let id = format!("{id}-{}", header.parts);
                self.publish(self.part(&header, header.parts), &id, payload.slice_ref(part))
                    .await?;
                header.parts += 1;
            }
        }
        let body = wire::encode(&header, if header.parts == 0 { payload } else { &[] });
        self.publish(subjects::batches(&self.node, self.key), &id, body).await
    }

    /// With the size, as parts that were cut for another broker's limit must not be mixed in.
    fn part(&self, header: &BatchHeader, index: u32) -> String {
        subjects::annex(&self.node, header.name, &format!("{}-{index}", header.part_bytes))
    }

    async fn publish(&self, subject: String, id: &str, body: Bytes) -> Result<u64> {
        let message = PublishMessage::build().message_id(id).payload(body);
        let sequence = self.jetstream().send_publish(subject, message).await?.await?.sequence;
        // A cluster can answer so to a repeat of a message that it has yet to store.
        ensure!(sequence > 0, "the broker has not stored it yet");
        Ok(sequence)
    }

    /// Whether a batch still lies where it was put. If not, it is processed or lost.
    pub async fn holds(&self, name: BatchName, place: u64) -> Result<bool> {
        let body = if_found(self.stream().await?.get_raw_message(place).await)?;
        let header = body.and_then(|body| wire::decode::<BatchHeader>(&body).ok());
        Ok(header.is_some_and(|(header, _)| header.name == name))
    }

    /// Makes the stream and the consumer, unless they exist. Those that do are left as they are.
    pub async fn open(&self, replicas: u8) -> Result<PullConsumer> {
        let stream = stream::Config {
            name: subjects::stream(&self.node),
            subjects: vec![subjects::stream_subjects(&self.node)],
            retention: RetentionPolicy::WorkQueue,
            // If it is given limits, they must hold senders back and not drop what was accepted.
            discard: stream::DiscardPolicy::New,
            num_replicas: replicas.into(),
            ..Default::default()
        };
        let name = subjects::consumer(self.key);
        let consumer = pull::Config {
            durable_name: Some(name.clone()),
            filter_subject: subjects::batches(&self.node, self.key),
            ack_policy: AckPolicy::Explicit,
            ack_wait: ACK_WAIT,
            max_ack_pending: 1,
            ..Default::default()
        };
        let stream = self.jetstream().get_or_create_stream(stream).await;
        let stream = stream.context("is JetStream on? (nats-server -js)")?;
        Ok(stream.get_or_create_consumer(&name, consumer).await?)
    }

    /// Waits a while for the next batch.
    pub async fn next(consumer: &PullConsumer) -> Result<Option<Message>> {
        let mut pull = consumer.batch().max_messages(1).expires(PULL_TIME).messages().await?;
        pull.next().await.transpose().map_err(|error| anyhow!(error))
    }

    /// Deletes the consumer if a batch lies in the stream. Call when [`Self::next`] gave none.
    ///
    /// A broker saves a stream and its consumer separately. After a kill, the consumer can wait
    /// for good on a batch that is gone, or be past some that are back. A new one starts from
    /// what the stream holds.
    pub async fn drop_consumer_if_stuck(&self) -> Result<()> {
        let stream = self.stream().await?;
        // Not `last_on`: NATS 2.9 finds none once the latest is gone.
        let mut counts = stream.info_with_subjects(subjects::batches(&self.node, self.key)).await?;
        if counts.next().await.transpose()?.is_some() {
            tracing::info!("the broker holds back posts to target {}; asking anew", self.target);
            stream.delete_consumer(&subjects::consumer(self.key)).await?;
        }
        Ok(())
    }

    /// The payload of a batch that lies in parts. `None` if one is gone.
    pub async fn join_parts(&self, header: &BatchHeader) -> Result<Option<Bytes>> {
        let mut payload = Vec::new();
        for index in 0..header.parts {
            let Some(part) = self.last_on(&self.part(header, index)).await? else {
                return Ok(None);
            };
            payload.extend_from_slice(&part);
        }
        Ok(Some(payload.into()))
    }

    /// Notes how many of a batch's posts have been processed, for whichever gateway goes on.
    pub async fn set_bookmark(&self, name: BatchName, processed: usize) -> Result<()> {
        let id = format!("{:x}-{}-{BOOKMARK}-{processed}", name.link, name.number);
        let subject = subjects::annex(&self.node, name, BOOKMARK);
        self.publish(subject, &id, wire::encode(&processed, &[])).await.map(drop)
    }

    pub async fn bookmark(&self, name: BatchName) -> Result<Option<usize>> {
        let body = self.last_on(&subjects::annex(&self.node, name, BOOKMARK)).await?;
        Ok(body.and_then(|body| Some(wire::decode(&body).ok()?.0)))
    }

    pub async fn delete_annexes(&self, name: BatchName) -> Result<()> {
        self.stream().await?.purge().filter(subjects::annex(&self.node, name, "*")).await?;
        Ok(())
    }

    async fn last_on(&self, subject: &str) -> Result<Option<Bytes>> {
        if_found(self.stream().await?.get_last_raw_message_by_subject(subject).await)
    }
}

fn if_found(outcome: Result<StreamMessage, RawMessageError>) -> Result<Option<Bytes>> {
    match outcome {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        outcome => Ok(Some(outcome?.payload)),
    }
}
