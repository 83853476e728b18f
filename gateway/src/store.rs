//! A node's JetStream stream, where batches lie from their acceptance until they are processed.
//!
//! It is a work queue with one consumer per target. Each is given one batch at a time, so
//! a batch that is delivered again cannot be overtaken.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, LastRawMessageErrorKind, RetentionPolicy};
use async_nats::jetstream::{self, Message};
use bytes::Bytes;
use futures_util::StreamExt;

use crate::broker::Broker;
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName, Key};

/// After this long without a sign of progress, the broker delivers a batch again.
pub const ACK_WAIT: Duration = Duration::from_secs(2);
const PULL_TIME: Duration = Duration::from_secs(5);

/// Tells a stream from an earlier one of its name, whose contents are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incarnation(i128);

/// The part of a stream that is for one target.
#[derive(Clone)]
pub struct Store {
    pub broker: Broker,
    pub node: String,
    pub key: Key,
}

impl Store {
    fn jetstream(&self) -> &jetstream::Context {
        &self.broker.jetstream
    }

    async fn stream(&self) -> Result<stream::Stream<()>> {
        Ok(self.jetstream().get_stream_no_info(subjects::stream(&self.node)).await?)
    }

    pub async fn incarnation(&self) -> Result<Incarnation> {
        Ok(Incarnation(self.stream().await?.get_info().await?.created.unix_timestamp_nanos()))
    }

    /// Stores a batch, and gives its place in the stream. Doing so again stores nothing new.
    pub async fn put(&self, name: BatchName, done_below: u64, payload: &Bytes) -> Result<u64> {
        let part_bytes = self.broker.part_bytes();
        let mut header = BatchHeader { name, done_below, parts: 0 };
        // With the size, as parts that were cut for another broker's limit must not be mixed in.
        let id = format!("{:x}-{}-{part_bytes}", name.link, name.number);
        if payload.len() > part_bytes {
            for part in payload.chunks(part_bytes) {
                let subject = subjects::part(&self.node, name, header.parts);
                self.publish(subject, &format!("{id}-{}", header.parts), payload.slice_ref(part))
                    .await?;
                header.parts += 1;
            }
        }
        let body = wire::encode(&header, if header.parts == 0 { payload } else { &[] });
        self.publish(subjects::batches(&self.node, self.key), &id, body).await
    }

    async fn publish(&self, subject: String, id: &str, body: Bytes) -> Result<u64> {
        let message = PublishMessage::build().message_id(id).payload(body);
        Ok(self.jetstream().send_publish(subject, message).await?.await?.sequence)
    }

    /// The place in the stream up to which this target's batches have been processed.
    pub async fn processed_up_to(&self) -> Result<u64> {
        let info = self.stream().await?.consumer_info(subjects::consumer(self.key)).await?;
        Ok(info.ack_floor.stream_sequence)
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

    /// The payload of a batch that lies in parts. `None` if they are gone, which they are
    /// once it has been processed.
    pub async fn join_parts(&self, header: &BatchHeader) -> Result<Option<Bytes>> {
        let (stream, mut payload) = (self.stream().await?, Vec::new());
        for index in 0..header.parts {
            let subject = subjects::part(&self.node, header.name, index);
            match stream.get_last_raw_message_by_subject(&subject).await {
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                    return Ok(None);
                }
                part => payload.extend_from_slice(&part?.payload),
            }
        }
        Ok(Some(payload.into()))
    }

    pub async fn delete_parts(&self, name: BatchName) -> Result<()> {
        self.stream().await?.purge().filter(subjects::part(&self.node, name, '*')).await?;
        Ok(())
    }
}
