//! The messages. Each follows from its connection and its number, so a target knows
//! every byte that must come next.

use std::time::Duration;

use anyhow::{Result, bail};
use crossmem::{Address, Client, ClientOptions, Svc, Wait};
use fastrand::Rng;

use crate::scoreboard::TARGETS;

/// NC and NAB of each target: the defaults, and twice a pool that is always short.
pub const POOLS: [(u32, u32); TARGETS] = [(200, 16), (20, 3), (20, 3)];
/// The target that is named and elastic, and its memory limit, which is always short too.
pub const ELASTIC: usize = 2;
pub const MEMORY_LIMIT: usize = 256 << 10;
/// Short, so that many stops outlast it.
pub const CT: Duration = Duration::from_millis(20);
/// A target never releases this job's posts. Every other job is named by its connection.
pub const LEAKER: &str = "leaker";
pub const LARGEST: usize = 3 * 4096;
/// So many short messages fit the smallest pool.
pub const MOST_IN_BATCH: usize = 28;
const EDGES: [usize; 10] = [0, 1, 159, 160, 161, 4095, 4096, 4097, LARGEST - 1, LARGEST];

pub fn address(target: usize) -> Address {
    if target == ELASTIC { "elastic".into() } else { Address::Id(target as u16 + 1) }
}

/// The run starts each svcd itself.
pub fn svc(svc: &Svc) -> Svc {
    svc.clone().on_demand(false)
}

/// For one run of a target, as the counts are per connection.
pub fn client(own: &Svc, target: usize) -> ClientOptions {
    Client::at(&address(target)).svc(&svc(own)).reconnect(false).patience(Duration::ZERO)
}

/// Mostly the default, as a spinner takes a whole core from the others.
pub fn choose_wait(rng: &mut Rng) -> Wait {
    match rng.u32(..32) {
        0 => Wait::Spin,
        1..=3 => Wait::Sleep,
        _ => Wait::Adaptive,
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub request: Payload,
    /// `None` for a post.
    pub reply: Option<Payload>,
    /// For a stream: how many items it has, each made from that reply.
    pub items: Option<u64>,
}

impl Message {
    pub fn new(seed: u64, target: usize, connection: u64, number: u64) -> Self {
        let key = Rng::with_seed(seed ^ connection.rotate_left(40)).u64(..);
        let mut rng = Rng::with_seed(key ^ number.wrapping_mul(0xd6e8_feb8_6659_fd93));
        let is_call = rng.u64(..).is_multiple_of(
            [2, 64, 1024, 1024][key as usize % 4] / if target == ELASTIC { 2 } else { 1 },
        );
        let items = (target == ELASTIC && is_call && rng.u32(..8) == 0).then(|| rng.u64(..300));
        let mut payload = || {
            let len = match rng.u32(..512) {
                496.. if target == ELASTIC => rng.usize(..=MEMORY_LIMIT),
                0 => EDGES[rng.usize(..EDGES.len())],
                1..=4 => rng.usize(..=4096),
                5..=100 => rng.usize(161..=400),
                _ => rng.usize(..=160),
            };
            Payload { len, number, pattern: rng.u64(..) }
        };
        Self { request: payload(), reply: is_call.then(payload), items }
    }
}

/// The message's number, and then words that no other message has.
#[derive(Clone, Copy, Debug)]
pub struct Payload {
    pub len: usize,
    number: u64,
    pattern: u64,
}

impl Payload {
    /// An item of the stream that is made from this reply.
    pub fn item(&self, number: u64) -> Self {
        let mut rng = Rng::with_seed(self.pattern ^ number);
        let most = if rng.u32(..64) == 0 { MEMORY_LIMIT } else { 400 };
        Self { len: rng.usize(..=most), number, pattern: rng.u64(..) }
    }

    fn word(&self, index: usize) -> [u8; 8] {
        let word = if index == 0 { self.number } else { self.pattern.wrapping_mul(index as u64) };
        word.to_le_bytes()
    }

    pub fn write(&self, bytes: &mut [u8]) {
        let (words, tail) = bytes.as_chunks_mut();
        words.iter_mut().enumerate().for_each(|(index, word)| *word = self.word(index));
        tail.copy_from_slice(&self.word(words.len())[..tail.len()]);
    }

    pub fn check(&self, bytes: &[u8]) -> Result<()> {
        let (words, tail) = bytes.as_chunks();
        if bytes.len() == self.len
            && words.iter().enumerate().all(|(index, word)| *word == self.word(index))
            && self.word(words.len()).starts_with(tail)
        {
            return Ok(());
        }
        let due = self.number;
        match words.first().map(|&word| u64::from_le_bytes(word)) {
            Some(came) if came < due => bail!("message {came} is repeated in place of {due}"),
            Some(came) if (1..1024).contains(&(came - due)) => {
                bail!("message {due} is lost or reordered: {came} came in its place")
            }
            _ => bail!("message {due} is torn, or another: {} of {} bytes", bytes.len(), self.len),
        }
    }
}
