//! The bodies of the gateways' NATS messages.
//!
//! Each is `XMGW`, a version byte, a header in postcard's encoding, and any payload.
//! Batches lie in JetStream across upgrades, so their format is a stored one.

use std::fmt;

use bytes::Bytes;
use crossmem::Address;
use crossmem::remote::Failure;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const MAGIC: &[u8] = b"XMGW";
const VERSION: u8 = 1;
/// More than any header here takes, with the NATS headers beside it.
pub const OVERHEAD_BYTES: usize = 256;

/// Each gateway holds a copy of a message that crosses, and the broker one of a post.
pub const MAX_ELASTIC_MESSAGE: u32 = 256 << 20;

/// Tells a target from the others of its node, and stays the same when it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum Key {
    /// With the NUCID.
    Id(u16, u16),
    /// A digest of the node and the name, as subjects cannot hold every name.
    Name(u128),
}

impl Key {
    pub const FIRST: Self = Self::Id(0, 0);
    pub const LAST: Self = Self::Name(u128::MAX);

    pub fn of_name(node: &str, name: &str) -> Self {
        let digest = Sha256::digest(format!("{node}/{name}"));
        Self::Name(u128::from_be_bytes(*digest.first_chunk().expect("it has 32 bytes")))
    }

    /// The one before, unless this is the first.
    pub fn before(self) -> Self {
        match self {
            Self::Id(id, 0) => Self::Id(id.saturating_sub(1), u16::MAX),
            Self::Id(id, nucid) => Self::Id(id, nucid - 1),
            Self::Name(0) => Self::Id(u16::MAX, u16::MAX),
            Self::Name(digest) => Self::Name(digest - 1),
        }
    }

    fn numbers(self) -> Option<Numbers> {
        if let Self::Id(id, nucid) = self { Some((id, nucid)) } else { None }
    }
}

/// A target with LOCAL=NO, or all such members of a name.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Offer {
    pub key: Key,
    /// Tells this run of a numbered one from every other.
    pub token: u64,
    pub job: String,
    /// For a client or a gateway of the first release.
    pub max_message: u32,
    pub timeout_ms: u64,
    /// If it is elastic, the largest message that may cross.
    pub elastic: Option<u32>,
    pub name: Option<String>,
    pub is_member: bool,
    pub message_type: Option<String>,
}

impl Offer {
    pub fn address(&self) -> Address {
        match self.key {
            Key::Id(id, _) => id.into(),
            Key::Name(_) => self.name.as_deref().unwrap_or_default().into(),
        }
    }

    pub fn nucid(&self) -> Option<u16> {
        self.key.numbers().map(|numbers| numbers.1)
    }

    /// More than it takes in an announcement.
    pub fn bytes(&self) -> usize {
        180 + self.name.iter().chain(&self.message_type).map(|text| text.len() + 2).sum::<usize>()
    }
}

/// All of a node's offers within a range. A long list takes several.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Announcement {
    pub node: String,
    /// Tells this start of the gateway from others.
    pub run: u64,
    pub first: Key,
    pub last: Key,
    pub offers: Vec<Offer>,
}

type Numbers = (u16, u16);
/// The same fields as the first release has them, for numbered targets alone.
type Released = (String, u64, Numbers, Numbers, Vec<(Numbers, u64, String, u32, u64)>);

impl Announcement {
    /// The header is for the first release, which ignores the payload.
    pub fn encode(&self) -> Bytes {
        let offers = self.offers.iter().filter_map(|offer| {
            let Offer { key, token, job, max_message, timeout_ms, .. } = offer.clone();
            Some((key.numbers()?, token, job, max_message, timeout_ms))
        });
        let (first, last) = match self.first.numbers() {
            Some(first) => (first, self.last.numbers().unwrap_or((u16::MAX, u16::MAX))),
            None => ((1, 0), (0, 0)),
        };
        let header: Released = (self.node.clone(), self.run, first, last, offers.collect());
        encode(&(header, self), &[])
    }

    pub fn decode(body: &Bytes) -> Result<Self, Unreadable> {
        let ((node, run, first, last, offers), payload) = decode::<Released>(body)?;
        let key = |(id, nucid)| Key::Id(id, nucid);
        let offer = |(numbers, token, job, max_message, timeout_ms)| {
            let (key, elastic, name, message_type) = (key(numbers), None, None, None);
            Offer {
                key,
                token,
                job,
                max_message,
                timeout_ms,
                elastic,
                name,
                is_member: false,
                message_type,
            }
        };
        let mut heard = postcard::from_bytes(&payload).unwrap_or_else(|_| {
            let offers = offers.into_iter().map(offer).collect();
            Self { node, run, first: key(first), last: key(last), offers }
        });
        // Names go into the log.
        heard.offers.retain(|offer| {
            !offer.name.as_ref().is_some_and(|name| name.contains(char::is_control))
        });
        for offer in &mut heard.offers {
            offer.elastic = offer.elastic.map(|bytes| bytes.min(MAX_ELASTIC_MESSAGE));
        }
        Ok(heard)
    }
}

/// A client of a proxy.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Caller {
    pub connection: u64,
    pub job: String,
    /// Whether its user is its gateway's or its svcd's.
    pub may_operate: bool,
}

/// One step of a call. A *link* is one run of one proxy.
#[derive(Debug, Deserialize, Serialize)]
pub struct CallFrame {
    pub link: u64,
    pub caller: Caller,
    /// Ascends within the link.
    pub number: u64,
    pub step: Step,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum Step {
    /// The payload is the start of the request.
    Begin { len: u32, reply_capacity: u32, millis_left: u64 },
    /// It is the request from here on.
    Continue { offset: u32 },
    /// Asks for the reply from here on.
    Fetch { offset: u32 },
    /// Asks to hear once the caller's earlier calls have been delivered.
    Fence,
    /// The caller has gone.
    Close,
}

/// The answer to a step.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub enum Verdict {
    GoOn,
    /// The payload is a part of a reply of this length.
    Reply(u32),
    TooLarge(u32),
    /// A [`Failure`]. If it is none, a rejection, or with a payload what a handler has failed with.
    Failed(u32),
}

impl From<Failure> for Verdict {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct BatchName {
    pub link: u64,
    /// Ascends within the link.
    pub number: u64,
}

/// Posts of one link, in order. The payload is a run of [`Entry`]s.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct BatchHeader {
    pub name: BatchName,
    /// The link's batches below this number are known to have been processed.
    pub done_below: u64,
    /// If the payload is too long for one message, it lies in so many others.
    pub parts: u32,
    pub part_bytes: u32,
}

#[derive(Debug, Deserialize, Serialize)]
pub enum Entry<'a> {
    /// Who sent the posts that follow.
    Caller(Caller),
    Post(#[serde(with = "serde_bytes")] &'a [u8]),
}

impl Entry<'_> {
    pub fn append_to(&self, payload: &mut Vec<u8>) {
        postcard::to_io(self, payload).expect("a vector takes any plain value");
    }
}

/// Posts of one caller that follow each other in a batch.
pub type Run<'a> = (Caller, Vec<&'a [u8]>);

pub fn runs(mut payload: &[u8]) -> Result<Vec<Run<'_>>, Unreadable> {
    let mut runs: Vec<Run> = Vec::new();
    while !payload.is_empty() {
        let entry;
        (entry, payload) = postcard::take_from_bytes(payload).map_err(|_| Unreadable::Junk)?;
        match entry {
            Entry::Caller(caller) => runs.push((caller, Vec::new())),
            Entry::Post(post) => runs.last_mut().ok_or(Unreadable::Junk)?.1.push(post),
        }
    }
    Ok(runs)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Junk,
    /// A batch of which a part is gone.
    Partial,
    Version(u8),
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Junk => f.write_str("it is not a gateway's message"),
            Self::Partial => f.write_str("a part of it is gone; its sender will send it again"),
            Self::Version(other) => write!(f, "it has version {other}, and this gateway {VERSION}"),
        }
    }
}

impl std::error::Error for Unreadable {}

pub fn encode(header: &impl Serialize, payload: &[u8]) -> Bytes {
    let mut body = Vec::with_capacity(OVERHEAD_BYTES + payload.len());
    body.extend(MAGIC.iter().chain(&[VERSION]));
    postcard::to_io(header, &mut body).expect("a vector takes any plain value");
    body.extend_from_slice(payload);
    body.into()
}

pub fn decode<H: for<'a> Deserialize<'a>>(body: &Bytes) -> Result<(H, Bytes), Unreadable> {
    match body.strip_prefix(MAGIC).and_then(<[u8]>::split_first) {
        Some((&VERSION, rest)) => {
            let (header, payload) =
                postcard::take_from_bytes(rest).map_err(|_| Unreadable::Junk)?;
            Ok((header, body.slice(body.len() - payload.len()..)))
        }
        Some((&other, _)) => Err(Unreadable::Version(other)),
        None => Err(Unreadable::Junk),
    }
}

/// A job name that came over the network, cut to what the ID table takes.
pub fn job_name(job: &str) -> &str {
    let end = (0..=32).rev().find(|&end| job.is_char_boundary(end));
    &job[..end.unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(job: &str) -> Caller {
        Caller { connection: u64::MAX, job: job.into(), may_operate: false }
    }

    /// If this fails, batches that lie in a broker would no longer open.
    #[test]
    fn a_batch_of_version_1_opens() {
        let body = b"XMGW\x01\x07\x03\x02\x00\x80\x06\x00\x05\x02hi\x01\x01\x03abc\x01\x00";
        let (header, payload) = decode::<BatchHeader>(&Bytes::from_static(body)).unwrap();
        assert_eq!((header.name, header.done_below), (BatchName { link: 7, number: 3 }, 2));
        assert_eq!((header.parts, header.part_bytes), (0, 768));
        let [(caller, posts)] = &runs(&payload).unwrap()[..] else { panic!("one caller") };
        assert_eq!((caller.connection, caller.job.as_str(), caller.may_operate), (5, "hi", true));
        assert_eq!(posts, &[&b"abc"[..], b""]);
        assert_eq!(encode(&header, &payload), body[..]);
    }

    #[test]
    fn an_announcement_of_the_first_release_opens_and_is_a_prefix_of_todays() {
        let first =
            Bytes::from_static(b"XMGW\x01\x01n\x05\x00\x00\x09\x00\x01\x07\x00\x03\x01j\x40\x0a");
        let mut heard = Announcement::decode(&first).unwrap();
        assert_eq!((heard.offers[0].max_message, heard.offers[0].elastic), (64, None));
        heard.offers[0].elastic = Some(1 << 20);
        assert!(heard.encode().starts_with(&first));
        assert_eq!(Announcement::decode(&heard.encode()).unwrap().offers, heard.offers);
    }

    #[test]
    fn the_longest_header_fits_the_overhead() {
        let step = Step::Begin { len: u32::MAX, reply_capacity: u32::MAX, millis_left: u64::MAX };
        let caller = caller(job_name(&"\u{fffd}".repeat(32)));
        let frame = CallFrame { link: u64::MAX, caller, number: u64::MAX, step };
        assert!(encode(&frame, &[]).len() < OVERHEAD_BYTES / 2);
    }

    #[test]
    fn a_cut_or_changed_batch_is_refused_or_read_but_never_panics() {
        let mut payload = Vec::new();
        for entry in [Entry::Caller(caller("job")), Entry::Post(&[1; 200]), Entry::Post(&[])] {
            entry.append_to(&mut payload);
        }
        let whole = (0..=payload.len()).filter(|&len| runs(&payload[..len]).is_ok());
        assert_eq!(whole.count(), 4, "only the ends of entries are ends");
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let mut changed = payload.clone();
            changed[random.usize(..24)] = random.u8(..);
            let posts = runs(&changed).into_iter().flatten().flat_map(|run| run.1);
            assert!(posts.map(<[u8]>::len).sum::<usize>() <= changed.len());
        }
    }
}
