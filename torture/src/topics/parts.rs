//! The publishers and subscribers, and what each checks by itself.

use std::collections::{HashMap, VecDeque};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossmem::{Error, Publisher, Sample, Subscriber, Svc, Wait, batch_len};
use fastrand::Rng;

use crate::Bug;
use crate::scoreboard::{Counts, PARTS, Part};
use crate::workload::CT;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Publisher,
    /// These two are only stopped, so that their counts can be compared over a whole bout.
    Steady,
    Latest,
    Mortal,
}

pub const TOPICS: [&str; 2] = ["lossy", "lossless"];
const LOSSLESS: usize = 1;
/// Each part's topic and role.
pub const CAST: [(usize, Role); PARTS] = [
    (0, Role::Publisher),
    (0, Role::Publisher),
    (0, Role::Steady),
    (0, Role::Latest),
    (0, Role::Mortal),
    (1, Role::Publisher),
    (1, Role::Steady),
    (1, Role::Mortal),
    (1, Role::Mortal),
];
const BACKLOG: usize = 1 << 20;
const LARGEST: usize = 250_000;
const MOST_HELD: usize = 3;
/// The bound of `docs/topics.md`. Each of three subscribers also pins the block that it reads.
const LOG_BYTES: u64 = (3 * BACKLOG + (4 + 3 * (MOST_HELD + 1)) * (256 << 10)) as u64;
pub const TOPIC_BYTES: u64 = (2 + 3 * MOST_HELD as u64) * LOG_BYTES;
const GLANCE: Duration = Duration::from_millis(2);

pub fn audience(topic: usize) -> usize {
    CAST.iter().filter(|cast| cast.0 == topic && cast.1 != Role::Publisher).count()
}

pub fn play(scoreboard: &Counts, index: usize, seed: u64, bug: Option<Bug>) -> Result<()> {
    let ((topic, role), part) =
        (*CAST.get(index).context("there is no such part")?, &scoreboard.parts[index]);
    let mut rng = Rng::with_seed(seed ^ (part.starts.add_one() << 8) ^ index as u64);
    let svc = Svc::default().on_demand(false).with_patience(Duration::MAX);
    if role != Role::Publisher {
        let wait = if rng.bool() { Wait::Adaptive } else { Wait::Sleep };
        let options =
            Subscriber::options(TOPICS[topic]).svc(&svc).latest(role == Role::Latest).wait(wait);
        return subscribe(&join(|| options.create())?, topic == LOSSLESS, part, rng);
    }
    let options = Publisher::options(TOPICS[topic])
        .svc(&svc)
        .backlog(BACKLOG)
        .lossless(topic == LOSSLESS)
        .timeout(CT);
    let options = options.retain(if bug == Some(Bug::Leak) { 1_000_000 } else { 0 });
    loop {
        publish(&join(|| options.create())?, topic, (scoreboard, part), &mut rng, bug)?;
    }
}

fn join<T>(create: impl Fn() -> crossmem::Result<T>) -> Result<T> {
    loop {
        match create() {
            Err(Error::NoDaemon(_)) => {}
            joined => return Ok(joined?),
        }
    }
}

/// Up to a normal end.
fn publish(
    publisher: &Publisher,
    topic: usize,
    (scoreboard, part): (&Counts, &Part),
    rng: &mut Rng,
    bug: Option<Bug>,
) -> Result<()> {
    let log = std::fs::read_dir("/proc/self/fd")?.flatten().map(|fd| fd.path());
    let mut log = log.filter(|fd| {
        fd.read_link().is_ok_and(|file| file.to_string_lossy().contains("crossmem-log"))
    });
    let log = log.next().context("a publisher has no log")?;
    let mut sequence = 0;
    for step in 0..rng.u64(1..20_000) {
        while scoreboard.is_audit_due() {
            let audit = scoreboard.audit.get();
            if scoreboard.peace.get() == audit && publisher.subscribers()? == audience(topic) {
                part.resting.set(audit);
            }
            std::thread::sleep(GLANCE);
        }
        let len =
            if rng.u32(..200) == 0 { rng.usize(..LARGEST) } else { rng.usize(..2000) }.max(16);
        // A loan beside it, which is cancelled, leaves a hole.
        let _other =
            (rng.u32(..20) == 0).then(|| publisher.loan(rng.usize(..70_000))).transpose()?;
        let count = if len < 400 && rng.u32(..4) == 0 { rng.usize(2..30) } else { 1 };
        let mut loan =
            publisher.loan(if count == 1 { len } else { batch_len(vec![len; count]) })?;
        let mut write_next = |bytes: &mut [u8]| {
            write(bytes, rng.u64(..), sequence);
            bytes[len - 1] ^= u8::from(bug == Some(Bug::Tear) && sequence == 100);
            sequence += 1;
            part.begun.add_one();
        };
        if count == 1 {
            write_next(&mut loan);
            loan.publish()?;
        } else {
            let mut batch = loan.into_batch();
            while let Some(bytes) = batch.push(len) {
                write_next(bytes);
            }
            batch.publish()?;
        }
        part.published.set(part.published.get() + count as u64);
        if step % 256 == 255 {
            if bug == Some(Bug::Lose) {
                _ = (part.begun.add_one(), part.published.add_one());
            }
            // An earlier publisher's descriptor may have been found, just before it was closed.
            let memory = log.metadata().map_or(0, |file| file.blocks() * 512);
            ensure!(
                memory <= LOG_BYTES,
                "a log takes {memory} bytes, beyond its bound of {LOG_BYTES}"
            );
            std::thread::sleep(Duration::from_micros(rng.u64(..300)));
        }
    }
    Ok(())
}

fn words(stamp: u64, sequence: u64, len: usize) -> impl Iterator<Item = [u8; 8]> {
    let first = stamp ^ sequence.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ len as u64;
    (1..).map(move |index: u64| first.wrapping_add(index).to_ne_bytes())
}

fn write(bytes: &mut [u8], stamp: u64, sequence: u64) {
    let words = [stamp.to_ne_bytes()].into_iter().chain(words(stamp, sequence, bytes.len()));
    bytes
        .chunks_mut(8)
        .zip(words)
        .for_each(|(part, word)| part.copy_from_slice(&word[..part.len()]));
}

fn is_whole(bytes: &[u8], sequence: u64) -> bool {
    bytes.split_first_chunk().is_some_and(|(stamp, rest)| {
        let words = words(u64::from_ne_bytes(*stamp), sequence, bytes.len());
        rest.chunks(8).zip(words).all(|(part, word)| *part == word[..part.len()])
    })
}

fn subscribe(subscriber: &Subscriber, is_lossless: bool, part: &Part, mut rng: Rng) -> Result<()> {
    let (mut expected, mut held) = (HashMap::new(), VecDeque::new());
    let (mut received, mut gaps, mut announced, mut last_audit) = (0, 0, 0, 0);
    loop {
        let outcome = subscriber.receive_timeout(GLANCE);
        received += u64::from(outcome.is_ok());
        part.accounted.set(received + subscriber.missed());
        let sample = match outcome {
            Err(Error::TimedOut) => {
                part.resting.set(last_audit);
                continue;
            }
            Err(Error::Overtaken { missed, .. }) => {
                announced += missed;
                part.overtaken.add_one();
                continue;
            }
            sample => sample?,
        };
        if let Ok(audit) = sample.view::<u64>() {
            last_audit = *audit;
            continue;
        }
        let (sequence, batch) = (sample.sequence(), subscriber.batch(&sample, rng.usize(1..40)));
        let count = batch.len() as u64;
        for (bytes, sequence) in batch.zip(sequence..) {
            ensure!(is_whole(bytes, sequence), "message {sequence} is torn");
            part.received.add_one();
        }
        received += count - 1;
        part.accounted.set(received + subscriber.missed());
        let next = expected.insert(sample.publisher(), sequence + count).unwrap_or(sequence);
        ensure!(sequence >= next, "message {sequence} is repeated or reordered");
        gaps += sequence - next;
        ensure!(gaps <= subscriber.missed(), "a loss before message {sequence} was not counted");
        ensure!(
            !is_lossless || gaps <= announced,
            "a lossless topic has lost messages without response 254"
        );
        if rng.u32(..300) == 0 {
            held.push_back(sample);
            ensure!(
                held.iter().all(|held: &Sample| is_whole(held, held.sequence())),
                "held bytes have changed"
            );
            held.drain(..held.len().saturating_sub(MOST_HELD));
        }
    }
}
