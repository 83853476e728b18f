//! What the broker, the account and the stream allow to be stored.

use std::collections::HashMap;
use std::error::Error;
use std::fmt;

use anyhow::Result;
use async_nats::jetstream::{self, ErrorCode, stream};
use serde::Deserialize;

use crate::broker::Broker;
use crate::wire::MAX_ELASTIC_MESSAGE;

/// A stream's size is reserved for it, so it must leave room for those of other nodes.
const STREAMS_PER_ACCOUNT: u64 = 8;
/// A stream that has a size is given a multiple of this, and so is each record in it.
///
/// NATS 2.9 admits a message without counting its record's header and subject, and then drops
/// the oldest if those did not fit. They take no more than this, so that cannot happen.
pub const RECORD_UNIT: usize = 128;

/// Why a batch was not stored. Nothing of it is left in the stream.
#[derive(Clone, Copy, Debug)]
pub enum NoRoom {
    ForNow,
    /// With the most that the stream can hold, in bytes.
    Ever(u64),
}

impl fmt::Display for NoRoom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ForNow => f.write_str("the broker has no room, within JetStream's limits"),
            Self::Ever(most) => write!(f, "JetStream's limits leave room for about {most} bytes"),
        }
    }
}

impl Error for NoRoom {}

/// What was full, when the broker refused a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Full {
    Stream,
    AccountOrServer,
}

impl Full {
    pub fn of(error: &anyhow::Error) -> Option<Self> {
        let error = error.chain().find_map(<dyn Error>::downcast_ref::<jetstream::Error>)?;
        match error.error_code() {
            ErrorCode::STREAM_STORE_FAILED if error.to_string().contains("maximum") => {
                Some(Self::Stream)
            }
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED | ErrorCode::INSUFFICIENT_RESOURCES => {
                Some(Self::AccountOrServer)
            }
            _ => None,
        }
    }
}

/// The client's own type needs fields that NATS 2.9 does not send.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Account {
    /// Bytes in use, of all replicas.
    storage: u64,
    limits: Limits,
    /// By the number of replicas, in place of the above.
    tiers: HashMap<String, Account>,
}

/// A number that is not positive sets no limit.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_storage: i64,
    storage_max_stream_bytes: i64,
    max_bytes_required: bool,
}

impl Account {
    pub async fn ask(broker: &Broker, replicas: usize) -> Result<Self> {
        let mut account: Self = broker.in_time(broker.jetstream.request("INFO", &())).await??;
        Ok(account.tiers.remove(&format!("R{replicas}")).unwrap_or(account))
    }

    /// The size of a new stream, if the account demands one.
    pub fn stream_bytes(&self, replicas: u8) -> Option<u64> {
        let share = limit(self.limits.max_storage) / STREAMS_PER_ACCOUNT / u64::from(replicas);
        let bytes = share.min(limit(self.limits.storage_max_stream_bytes));
        let bytes = bytes.min(2 * u64::from(MAX_ELASTIC_MESSAGE));
        self.limits.max_bytes_required.then_some(bytes - bytes % RECORD_UNIT as u64)
    }
}

/// In bytes. It may be less, as a server does not tell its own limit.
pub struct Room {
    pub most: u64,
    pub free: u64,
    stream_messages: u64,
    other_streams_are_empty: bool,
}

impl Room {
    pub fn of(stream: &stream::Info, account: &Account) -> Self {
        let used = account.storage / stream.config.num_replicas.max(1) as u64;
        let in_account = limit(account.limits.max_storage);
        let in_stream =
            limit(stream.config.max_bytes).min(limit(account.limits.storage_max_stream_bytes));
        Self {
            most: in_account.min(in_stream),
            free: in_account.saturating_sub(used).min(in_stream.saturating_sub(stream.state.bytes)),
            stream_messages: stream.state.messages,
            other_streams_are_empty: used <= stream.state.bytes,
        }
    }

    /// Whether so many messages of the stream are all that takes up room there.
    pub fn is_taken_only_by(&self, messages: u32, full: Full) -> bool {
        self.stream_messages == u64::from(messages)
            && (full == Full::Stream || self.other_streams_are_empty)
    }
}

fn limit(bytes: i64) -> u64 {
    if bytes > 0 { bytes as u64 } else { u64::MAX }
}
