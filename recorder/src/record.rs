//! Writing a recording. It has no chunks, so that every whole record of a file that is cut short can be read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufWriter;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use crossmem::{Error, Subscriber};
use mcap::records::{MessageHeader, Metadata};
use mcap::write::NoSeek;
use mcap::{WriteOptions, Writer};
use nix::poll::{PollFd, PollFlags, poll};

use crate::{ABOUT, COUNT_KEY, GAP, TOPIC_KEY, Tallies, Tally, VERSION, VERSION_KEY};

/// The most that a kill loses, and the longest that a stop goes unnoticed.
const FLUSH_MS: u8 = 100;
/// How long a recorder that is stopped goes on with what had been published.
const DRAIN_TIME: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 256 << 10;

struct Recording {
    writer: Writer<NoSeek<BufWriter<File>>>,
    /// By both clocks, so that setting the time reorders nothing.
    began: (Duration, Instant),
}

struct Track<'a> {
    subscriber: &'a Subscriber,
    channel: u16,
    tally: Tally,
}

/// Records until `stop`, or until it has `count` messages.
pub fn record(
    file: File,
    subscribers: &[Subscriber],
    count: u64,
    stop: &AtomicBool,
) -> Result<Tallies> {
    let output = NoSeek::new(BufWriter::with_capacity(BUFFER_BYTES, file));
    let writer = WriteOptions::new().use_chunks(false).disable_seeking(true).create(output)?;
    let mut recording =
        Recording { writer, began: (SystemTime::UNIX_EPOCH.elapsed()?, Instant::now()) };
    recording.note(ABOUT, [(VERSION_KEY, VERSION.into())])?;
    let mut tracks = Vec::new();
    for subscriber in subscribers {
        let channel = recording.writer.add_channel(0, subscriber.name(), "", &BTreeMap::new())?;
        tracks.push(Track { subscriber, channel, tally: Tally::default() });
    }
    let (mut left, mut flushed, mut stopped) = (count, None, None);
    while left > 0 {
        let (before, now) = (left, Instant::now());
        stopped = stopped.or(stop.load(Ordering::Relaxed).then_some(now));
        for track in &mut tracks {
            left -= u64::from(left > 0 && recording.take_one(track)?);
        }
        if flushed.is_none_or(|flushed| now - flushed >= Duration::from_millis(FLUSH_MS.into())) {
            recording.writer.flush()?;
            flushed = Some(now);
        }
        match stopped {
            Some(stopped) if left == before || now - stopped > DRAIN_TIME => break,
            None if left == before => await_any(subscribers)?,
            _ => {}
        }
    }
    recording.writer.finish()?;
    Ok(tracks.iter().map(|track| (track.subscriber.name().into(), track.tally)).collect())
}

impl Recording {
    /// False if there is nothing to do.
    fn take_one(&mut self, track: &mut Track<'_>) -> Result<bool> {
        let sample = loop {
            match track.subscriber.try_receive() {
                // The subscriber goes on after both.
                Err(Error::Overtaken { .. } | Error::Protocol(_)) => {}
                sample => break sample?,
            }
        };
        let missed = track.subscriber.missed() - track.tally.missed;
        if missed > 0 {
            self.note(
                GAP,
                [(TOPIC_KEY, track.subscriber.name().into()), (COUNT_KEY, missed.to_string())],
            )?;
            track.tally.missed += missed;
        }
        let Some(sample) = sample else { return Ok(false) };
        let log_time = (self.began.0 + self.began.1.elapsed()).as_nanos() as u64;
        let header = MessageHeader {
            channel_id: track.channel,
            sequence: sample.sequence() as u32,
            log_time,
            publish_time: log_time,
        };
        self.writer.write_to_known_channel(&header, &sample)?;
        track.tally.messages += 1;
        Ok(true)
    }

    fn note<const N: usize>(&mut self, name: &str, pairs: [(&str, String); N]) -> Result<()> {
        let metadata = pairs.map(|(key, value)| (key.into(), value)).into();
        Ok(self.writer.write_metadata(&Metadata { name: name.into(), metadata })?)
    }
}

fn await_any(subscribers: &[Subscriber]) -> Result<()> {
    subscribers.iter().try_for_each(Subscriber::arm)?;
    let mut watched =
        Vec::from_iter(subscribers.iter().map(|one| PollFd::new(one.as_fd(), PollFlags::POLLIN)));
    // After a signal, the caller merely looks again.
    let _ = poll(&mut watched, FLUSH_MS);
    Ok(())
}
