//! Publishing a recording again.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossmem::Publisher;
use mcap::McapError;
use mcap::records::{Metadata, Record};
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions};

use crate::{ABOUT, COUNT_KEY, GAP, TOPIC_KEY, Tallies, VERSION, VERSION_KEY};

/// A topic's largest message, and its header.
const MAX_RECORD_BYTES: usize = (1 << 30) + 64;
/// A damaged length then takes no more memory than the file has bytes.
const READ_BYTES: usize = 256 << 10;

/// How fast to replay.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// So many times as fast as it was recorded.
    Times(f64),
    /// Without a pause.
    Full,
}

struct Player<'a> {
    pace: Pace,
    open: &'a dyn Fn(&str) -> crossmem::Result<Publisher>,
    topics: BTreeMap<u16, String>,
    publishers: BTreeMap<String, Publisher>,
    tallies: Tallies,
    /// The first message's time in the file, and here.
    first: Option<(u64, Instant)>,
}

/// Publishes each topic through what `open` gives for it. Also tells whether the file was whole.
pub fn replay(
    file: File,
    pace: Pace,
    open: &dyn Fn(&str) -> crossmem::Result<Publisher>,
) -> Result<(Tallies, bool)> {
    let options = LinearReaderOptions::default()
        .with_record_length_limit(MAX_RECORD_BYTES)
        .with_validate_chunk_crcs(true)
        .with_validate_data_section_crc(true);
    let (mut reader, mut input) =
        (LinearReader::new_with_options(options), BufReader::with_capacity(READ_BYTES, file));
    let (topics, publishers, tallies) = Default::default();
    let (mut player, mut has_begun) =
        (Player { pace, open, topics, publishers, tallies, first: None }, false);
    while let Some(event) = reader.next_event() {
        match event {
            Ok(LinearReadEvent::ReadRequest(bytes)) => {
                let read = input.read(reader.insert(bytes.min(READ_BYTES)))?;
                reader.notify_read(read);
            }
            Ok(LinearReadEvent::Record { opcode, data }) => {
                has_begun = true;
                player.play(mcap::parse_record(opcode, data).map_err(explain)?)?;
            }
            Err(McapError::UnexpectedEof) if has_begun => return Ok((player.tallies, false)),
            Err(error) => return Err(explain(error)),
        }
    }
    Ok((player.tallies, true))
}

fn explain(error: McapError) -> anyhow::Error {
    match error {
        McapError::BadMagic | McapError::UnexpectedEof => anyhow!("it is not an MCAP file"),
        McapError::UnsupportedCompression(kind) => {
            anyhow!(
                "it is compressed with {kind:?}; rewrite it with `mcap compress --compression none`"
            )
        }
        McapError::RecordTooLarge { len, .. } => {
            anyhow!(
                "it has a record of {len} bytes, and a message can have 1 GiB; it may be damaged"
            )
        }
        error => anyhow!("it is damaged: {error}"),
    }
}

impl Player<'_> {
    fn play(&mut self, record: Record<'_>) -> Result<()> {
        match record {
            Record::Channel(channel) => {
                if !self.publishers.contains_key(&channel.topic) {
                    self.publishers.insert(channel.topic.clone(), (self.open)(&channel.topic)?);
                    self.tallies.insert(channel.topic.clone(), Default::default());
                }
                self.topics.insert(channel.id, channel.topic);
            }
            Record::Message { header, data } => {
                self.await_turn(header.log_time);
                let topic = self
                    .topics
                    .get(&header.channel_id)
                    .context("it is damaged: a message has no topic")?;
                self.publishers[topic].publish(&data)?;
                self.tallies.get_mut(topic).into_iter().for_each(|tally| tally.messages += 1);
            }
            Record::Metadata(Metadata { name, metadata }) if name == ABOUT => {
                match metadata.get(VERSION_KEY) {
                    Some(version) if version != VERSION => {
                        bail!(
                            "it is a recording of version {version:?}, and this release reads version {VERSION}"
                        )
                    }
                    _ => {}
                }
            }
            Record::Metadata(Metadata { name, metadata }) if name == GAP => {
                let count =
                    metadata.get(COUNT_KEY).and_then(|count| count.parse().ok()).unwrap_or(0);
                if let Some(tally) =
                    metadata.get(TOPIC_KEY).and_then(|topic| self.tallies.get_mut(topic))
                {
                    tally.missed = tally.missed.saturating_add(count);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn await_turn(&mut self, log_time: u64) {
        let Pace::Times(speed) = self.pace else { return };
        let (first, began) = *self.first.get_or_insert_with(|| (log_time, Instant::now()));
        let due = Duration::try_from_secs_f64(log_time.saturating_sub(first) as f64 / 1e9 / speed);
        if let Some(early) = due.unwrap_or(Duration::MAX).checked_sub(began.elapsed()) {
            std::thread::sleep(early);
        }
    }
}
