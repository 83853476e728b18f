//! A node's JetStream stream, where batches lie from their acceptance until they are processed.
//!
//! It is a work queue with one consumer per target. Each is given one batch at a time, so
//! a batch that is delivered again cannot be overtaken. A batch can have *annexes*, on
//! subjects that no consumer reads: its parts, and a bookmark.

mod annexes;
mod limits;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{
    self, RawMessageError, RawMessageErrorKind, RetentionPolicy, Stream,
};
use async_nats::jetstream::{ErrorCode, Message};
use bytes::Bytes;
use crossmem::Address;
use futures_util::{StreamExt, TryStreamExt};
pub use limits::NoRoom;
use limits::{Account, Full, RECORD_UNIT, Room};

use crate::broker::Broker;
use crate::options::StreamFlags;
use crate::subjects;
use crate::wire::{self, BatchHeader, BatchName, Key, OVERHEAD_BYTES};

/// After this long without a sign of progress, the broker delivers a batch again.
pub const ACK_WAIT: Duration = Duration::from_secs(2);
const PULL_TIME: Duration = Duration::from_secs(5);
/// What the broker stores with a message's subject, payload and the values of its two headers.
const RECORD_BYTES: usize = 34 + "NATS/1.0\r\nNats-Msg-Id: \r\nPad: \r\n\r\n".len();

/// The part of a stream that is for one target.
#[derive(Clone)]
pub struct Store {
    pub broker: Broker,
    pub node: String,
    pub key: Key,
    pub target: Address,
}

/// A target's consumer, with what the stream held when that was looked up.
pub struct Reader {
    consumer: PullConsumer,
    found: stream::State,
}

impl Reader {
    /// Waits a while for the next batch.
    pub async fn next(&self) -> Result<Option<Message>> {
        let mut pull = self.consumer.batch().max_messages(1).expires(PULL_TIME).messages().await?;
        pull.next().await.transpose().map_err(|error| anyhow!(error))
    }
}

impl Store {
    async fn stream(&self) -> Result<Stream> {
        let stream = self.broker.jetstream.get_stream(subjects::stream(&self.node));
        Ok(self.broker.in_time(stream).await??)
    }

    /// For any look at its messages or subjects. A stream that is still being made counts as
    /// empty, and NATS 2.9 crashes on a look into that.
    async fn stream_unless_empty(&self) -> Result<Option<Stream>> {
        Ok(Some(self.stream().await?).filter(|stream| stream.cached_info().state.messages > 0))
    }

    /// Stores a batch, in parts if it is longer than `part_bytes`, and gives its place in the
    /// stream. The broker ignores a repeat of the same `copy`, for two minutes. So after
    /// [`NoRoom`], the next attempt needs another.
    pub async fn put(
        &self,
        (name, copy): (BatchName, u32),
        done_below: u64,
        (payload, part_bytes): (&Bytes, usize),
    ) -> Result<u64> {
        let parts = if payload.len() > part_bytes { payload.len().div_ceil(part_bytes) } else { 0 };
        let header =
            BatchHeader { name, done_below, parts: parts as u32, part_bytes: part_bytes as u32 };
        let mut places = Vec::new();
        let stored = self.publish_all(&header, copy, payload, &mut places).await;
        if parts > 0 && stored.as_ref().is_err_and(|error| error.is::<NoRoom>()) {
            self.delete_annexes(name, &places).await?;
        }
        stored
    }

    async fn publish_all(
        &self,
        header: &BatchHeader,
        copy: u32,
        payload: &Bytes,
        places: &mut Vec<u64>,
    ) -> Result<u64> {
        let BatchHeader { name, parts, part_bytes, .. } = *header;
        let id = format!("{:x}-{}-{copy}-{part_bytes}", name.link, name.number);
        let len = payload.len() as u64;
        if parts > 0 {
            // First, as parts that cannot be completed would only keep others out.
            let room = self.room().await?;
            ensure!(len < room.most, NoRoom::Ever(room.most));
            ensure!(len < room.free, NoRoom::ForNow);
            for (index, part) in (0..).zip(payload.chunks(part_bytes as usize)) {
                let message = (self.part(header, index), format!("{id}-{index}"));
                places
                    .push(self.add(message, payload.slice_ref(part), (header, index), len).await?);
            }
        }
        let body = wire::encode(header, if parts == 0 { payload } else { &[] });
        self.add((subjects::batches(&self.node, self.key), id), body, (header, parts), len).await
    }

    /// Publishes the message that follows `earlier` parts of a batch of `len` bytes.
    async fn add(
        &self,
        (subject, id): (String, String),
        body: Bytes,
        (header, earlier): (&BatchHeader, u32),
        len: u64,
    ) -> Result<u64> {
        let publish = async || match self.publish(subject.clone(), &id, body.clone()).await {
            Ok(place) => Ok(Ok(place)),
            Err(error) => Full::of(&error).map(Err).ok_or(error),
        };
        let full = match publish().await? {
            Ok(place) => return Ok(place),
            Err(full) => full,
        };
        let room = self.room().await?;
        ensure!(len < room.most, NoRoom::Ever(room.most));
        // If it cannot even begin, though it is far from any limit, other accounts fill the server.
        let is_to_blame = earlier > 0 || room.most - len < 2 * OVERHEAD_BYTES as u64;
        ensure!(is_to_blame && room.is_taken_only_by(earlier, full), NoRoom::ForNow);
        let fitted = u64::from(earlier) * u64::from(header.part_bytes);
        let most = if earlier > 0 { fitted.min(len) } else { room.most };
        // Once more, as what was in the way may have gone just before that look.
        publish().await?.map_err(|_| NoRoom::Ever(most).into())
    }

    async fn room(&self) -> Result<Room> {
        let stream = self.stream().await?;
        let account = Account::ask(&self.broker, stream.cached_info().config.num_replicas).await?;
        Ok(Room::of(stream.cached_info(), &account))
    }

    async fn publish(&self, subject: String, id: &str, body: Bytes) -> Result<u64> {
        let record_bytes = RECORD_BYTES + subject.len() + id.len() + body.len();
        let pad = "-".repeat(RECORD_UNIT - record_bytes % RECORD_UNIT);
        self.broker.wait_for_uplink(body.len()).await;
        let message = PublishMessage::build().message_id(id).header("Pad", pad).payload(body);
        let publish = async { self.broker.jetstream.send_publish(subject, message).await?.await };
        let sequence = self.broker.in_time(publish).await??.sequence;
        // A cluster can answer so to a repeat of a message that it has yet to store.
        ensure!(sequence > 0, "the broker has not stored it yet");
        Ok(sequence)
    }

    /// Whether a batch still lies where it was put. If not, it is processed or lost.
    pub async fn holds(&self, name: BatchName, place: u64) -> Result<bool> {
        let Some(stream) = self.stream_unless_empty().await? else { return Ok(false) };
        let batch = self.if_found(stream.get_raw_message(place)).await?;
        let header = batch.and_then(|batch| wire::decode::<BatchHeader>(&batch.payload).ok());
        Ok(header.is_some_and(|(header, _)| header.name == name))
    }

    /// Makes the stream and the consumer, unless they exist. Those that do are left as they are.
    pub async fn open(&self, flags: StreamFlags) -> Result<Reader> {
        let stream = match self.stream().await {
            Ok(stream) => stream,
            Err(_) => self.make_stream(flags).await?,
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
        let consumer =
            self.broker.in_time(stream.get_or_create_consumer(&name, consumer)).await??;
        Ok(Reader { consumer, found: stream.cached_info().state.clone() })
    }

    async fn make_stream(
        &self,
        StreamFlags { replicas, stream_mib }: StreamFlags,
    ) -> Result<Stream> {
        let account = Account::ask(&self.broker, replicas.into()).await;
        let account = account.context("is JetStream on? (nats-server -js)")?;
        let bytes = stream_mib.map(|mib| u64::from(mib) << 20).or(account.stream_bytes(replicas));
        let stream = stream::Config {
            name: subjects::stream(&self.node),
            subjects: vec![subjects::stream_subjects(&self.node)],
            retention: RetentionPolicy::WorkQueue,
            // Limits must hold senders back, and not drop what was accepted.
            discard: stream::DiscardPolicy::New,
            max_bytes: bytes.map_or(-1, |bytes| bytes as i64),
            num_replicas: replicas.into(),
            ..Default::default()
        };
        let made = self.broker.in_time(self.broker.jetstream.get_or_create_stream(stream)).await?;
        let too_large =
            [ErrorCode::STORAGE_RESOURCES_EXCEEDED, ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED];
        if let (Err(error), Some(bytes)) = (&made, bytes)
            && let CreateStreamErrorKind::JetStream(error) = error.kind()
            && too_large.contains(&error.error_code())
        {
            bail!("cannot make a stream of {bytes} bytes: {error}; give less with --stream-mib");
        }
        made.context("cannot make this node's stream")
    }

    /// Clears away what holds posts up. Call when [`Reader::next`] gave none.
    pub async fn unblock(&self, reader: &Reader) -> Result<()> {
        let Some(stream) = self.stream_unless_empty().await? else { return Ok(()) };
        let batches = self.subjects_in_use(subjects::all_batches(&self.node)).await?;
        if batches.contains(&subjects::batches(&self.node, self.key)) {
            // A broker saves a stream and its consumer separately. After a kill, the consumer can
            // wait for good on a batch that is gone, or be past some that are back. A new one
            // starts from what the stream holds.
            tracing::info!("the broker holds back posts to target {}; asking anew", self.target);
            self.broker.in_time(stream.delete_consumer(&subjects::consumer(self.key))).await??;
        } else if batches.is_empty() && stream.cached_info().state.bytes == reader.found.bytes {
            self.delete_orphans().await?;
        }
        Ok(())
    }

    async fn subjects_in_use(&self, filter: String) -> Result<Vec<String>> {
        let Some(stream) = self.stream_unless_empty().await? else { return Ok(Vec::new()) };
        let counts = self.broker.in_time(stream.info_with_subjects(filter)).await??;
        Ok(self.broker.in_time(counts.map_ok(|(subject, _)| subject).try_collect()).await??)
    }

    async fn if_found(
        &self,
        get: impl Future<Output = Result<StreamMessage, RawMessageError>>,
    ) -> Result<Option<StreamMessage>> {
        match self.broker.in_time(get).await? {
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }
}
