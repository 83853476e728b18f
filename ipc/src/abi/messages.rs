//! The messages on svcd's sockets. None of them is on the data path.
//!
//! A packet is a header and a fixed-size body. The header never changes, so that any
//! two versions can name each other.

use std::io;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::entry::{Entry, Name, printable};
use super::greeting::Abilities;
use super::lists::LaneInfo;
use super::message_type::MessageType;
use super::naming::Naming;
use super::sizes::VERSION;
use super::topic::Party;
use crate::error::{About, Absence, Error, Result};

const MAGIC: u32 = u32::from_le_bytes(*b"XMEM");
pub const PACKET_BYTES: usize = 512;

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Header {
    magic: u32,
    version: u32,
    kind: u32,
    /// A small value of the kind's own.
    value: u32,
}

/// What to do if the ID table already has an entry for the ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Force {
    /// Refuse to start, even if the holder has died.
    #[default]
    No,
    /// Take the ID only if its holder has died.
    Stale,
    /// Take the ID. A holder that still lives serves nothing more.
    Yes,
}

/// By their numbers in a message.
const FORCES: [Force; 3] = [Force::No, Force::Stale, Force::Yes];

/// Why svcd said no.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Denial {
    Absent(Absence),
    InUse { pid: u32, stale: bool },
    NotPermitted(String),
    Failed(String),
    TypeMismatch(String),
}

impl Denial {
    /// The error for a request that concerned `id`.
    pub fn into_error(self, id: u16) -> Error {
        match self {
            Self::Absent(cause) => Error::not_active(id, cause),
            Self::InUse { pid, stale } => {
                Error::IdInUse { id, pid, stale, about: About::default() }
            }
            Self::NotPermitted(why) => Error::NotPermitted(why),
            Self::TypeMismatch(why) => Error::TypeMismatch(why),
            Self::Failed(why) => Error::System {
                action: "get what is needed from svcd".into(),
                cause: io::Error::other(why),
            },
        }
    }
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Each variant names, in order, the descriptors that travel with it.
#[derive(Debug)]
pub enum Message {
    /// To svcd: the target's pidfd.
    Register(Entry, Force),
    /// To the new target: board, ledger, epoch.
    Registered(Entry),
    /// To svcd: the client's pidfd.
    Attach {
        /// The target.
        id: u16,
        /// A cluster member, or any.
        nucid: Option<u16>,
        /// The client's job name.
        job: Name,
        /// From a gateway: whether the client on another node may give orders.
        relay: Option<bool>,
    },
    /// To the client, with its account: lane, wire, board (read-only), ledger, the target's pidfd.
    Attached(Entry, u32),
    /// To svcd.
    List,
    /// The answer: the ID table (read-only), just brought up to date.
    Table,
    /// The answer to any request. From a target: why it could not take on a lane.
    Denied(Denial),
    /// To a target, and from it to a new svcd: lane, wire, the client's pidfd.
    Lane(LaneInfo),
    /// To a target whose svcd is new, or whose folder has been restored: epoch.
    Adopted,
    /// To a new svcd, ahead of the lanes: board, ledger, the target's pidfd.
    Resume(Entry),
    /// To a new svcd, after the lanes.
    Resumed,
    /// To a target whose board svcd may not have.
    ForcedOut,
    /// To a target: the client with this account may have frozen before it could ring.
    Nudge(u32),
    /// To svcd: an ID, and a cluster member or any.
    ShowQueue(u16, Option<u16>),
    /// The answer: a file of `Element`s.
    Queue,
    /// To svcd.
    TakeCensus,
    /// The answer: a file of `Entry`s, a file of `ClientRow`s.
    Census,
    /// To svcd on a connection of its own, and the answer. The first release denies it.
    Greeting(Abilities),
    /// Like `Register`, for an entry with ID 0.
    RegisterNamed(Entry, Force, Naming),
    /// To svcd.
    Find(Naming),
    /// The answer: a file of the tokens of those who have the name, and can be attached to.
    Found,
    /// Like `Attach`, for the named target with this token.
    #[allow(missing_docs)]
    AttachTo { token: u64, job: Name, relay: Option<bool> },
    /// Like `ShowQueue`, likewise.
    ShowQueueOf(u64),
    /// To svcd.
    ShowDetails,
    /// The answer: a file of `Details`.
    Details,
    /// To svcd, from one that is being started by hand. One that was started on demand then ends.
    GiveWay,
    /// To each svcd, ahead of any seats and `Resumed`: its pidfd, and from a publisher also the log,
    /// the log (read-only) and the attention word.
    Join(Party, Naming),
    /// The answer, after the seats or feeds of those who were there.
    Joined,
    /// To a publisher, and from it to a new svcd: a subscriber's seat, wire.
    Seat(Party),
    /// To a subscriber: that publisher's log (read-only), attention word, seat, wire.
    Feed(Party),
    /// The answer. svcd sends no other feed before it.
    Taken,
    /// To a subscriber: so many messages have gone with a log that it never got.
    Missed(u64),
    /// To svcd: the subscriber with this token has kept a lossless publisher waiting for CT.
    Overdue(u64),
    /// To svcd.
    ShowTopics,
    /// The answer: a file of `TopicRow`s.
    Topics,
    /// Like `Register`, or with a name like `RegisterNamed`.
    RegisterTyped(Entry, Force, Naming, MessageType),
}

impl Message {
    /// The packet.
    pub fn encode(&self) -> Vec<u8> {
        let address =
            |id, nucid: Option<u16>| u32::from(id) | u32::from(nucid.unwrap_or(u16::MAX)) << 16;
        let joined;
        let (kind, value, body): (u32, u32, &[u8]) = match self {
            Self::Register(entry, force) => (1, *force as u32, entry.as_bytes()),
            Self::Registered(entry) => (2, 0, entry.as_bytes()),
            Self::Attach { id, nucid, job, relay } => {
                let kind = relay.map_or(3, |may_operate| 22 + u32::from(may_operate));
                (kind, address(*id, *nucid), job.as_bytes())
            }
            Self::Attached(entry, account) => (4, *account, entry.as_bytes()),
            Self::List => (5, 0, &[]),
            Self::Table => (6, 0, &[]),
            Self::Lane(lane) => (7, 0, lane.as_bytes()),
            Self::Adopted => (8, 0, &[]),
            Self::Resume(entry) => (9, 0, entry.as_bytes()),
            Self::Resumed => (10, 0, &[]),
            Self::ForcedOut => (11, 0, &[]),
            Self::Denied(Denial::Absent(Absence::NotRegistered)) => (12, 0, &[]),
            Self::Denied(Denial::Absent(Absence::Ending)) => (12, 1, &[]),
            Self::Denied(Denial::Absent(_)) => (12, 2, &[]),
            Self::Denied(Denial::InUse { pid, stale }) => (13 + u32::from(*stale), *pid, &[]),
            Self::Denied(Denial::NotPermitted(why)) => (15, 0, why.as_bytes()),
            Self::Denied(Denial::Failed(why)) => (16, 0, why.as_bytes()),
            Self::Nudge(account) => (17, *account, &[]),
            Self::ShowQueue(id, nucid) => (18, address(*id, *nucid), &[]),
            Self::Queue => (19, 0, &[]),
            Self::TakeCensus => (20, 0, &[]),
            Self::Census => (21, 0, &[]),
            Self::Greeting(abilities) => (24, abilities.0, &[]),
            Self::RegisterNamed(entry, force, naming) => {
                joined = [entry.as_bytes(), naming.as_bytes()].concat();
                (25, *force as u32, &joined)
            }
            Self::Find(naming) => (26, 0, naming.as_bytes()),
            Self::Found => (27, 0, &[]),
            Self::AttachTo { token, job, relay } => {
                joined = [token.as_bytes(), job.as_bytes()].concat();
                (28, relay.map_or(0, |may_operate| 1 + u32::from(may_operate)), &joined)
            }
            Self::ShowDetails => (29, 0, &[]),
            Self::Details => (30, 0, &[]),
            Self::GiveWay => (31, 0, &[]),
            Self::ShowQueueOf(token) => (32, 0, token.as_bytes()),
            Self::Join(party, naming) => {
                joined = [party.as_bytes(), naming.as_bytes()].concat();
                (33, 0, &joined)
            }
            Self::Joined => (34, 0, &[]),
            Self::Seat(party) => (35, 0, party.as_bytes()),
            Self::Feed(party) => (36, 0, party.as_bytes()),
            Self::Taken => (37, 0, &[]),
            Self::Missed(count) => (38, 0, count.as_bytes()),
            Self::Overdue(token) => (39, 0, token.as_bytes()),
            Self::ShowTopics => (40, 0, &[]),
            Self::Topics => (41, 0, &[]),
            Self::Denied(Denial::TypeMismatch(why)) => (42, 0, why.as_bytes()),
            Self::RegisterTyped(entry, force, naming, message_type) => {
                joined = [entry.as_bytes(), naming.as_bytes(), message_type.as_bytes()].concat();
                (43, *force as u32, &joined)
            }
        };
        let mut packet =
            [Header { magic: MAGIC, version: VERSION, kind, value }.as_bytes(), body].concat();
        packet.truncate(PACKET_BYTES);
        packet
    }

    /// Reads a packet from a peer that may send anything.
    pub fn decode(packet: &[u8]) -> Result<Self> {
        let junk =
            || Error::Protocol("the peer sent something that is not a crossmem message".into());
        let (header, body) = Header::read_from_prefix(packet).map_err(|_| junk())?;
        if header.magic != MAGIC {
            return Err(junk());
        }
        if header.version != VERSION {
            return Err(Error::Version { ours: VERSION, theirs: header.version });
        }
        let entry = || Entry::read_from_bytes(body).map_err(|_| junk());
        let party = || Party::read_from_bytes(body).map_err(|_| junk());
        let number = || u64::read_from_bytes(body).map_err(|_| junk());
        let naming = |bytes| {
            Naming::read_from_bytes(bytes)
                .ok()
                .filter(|naming| naming.name().is_some())
                .ok_or_else(junk)
        };
        let nucid = Some((header.value >> 16) as u16).filter(|&nucid| nucid != u16::MAX);
        Ok(match (header.kind, header.value) {
            (1, force @ 0..3) => Self::Register(entry()?, FORCES[force as usize]),
            (2, _) => Self::Registered(entry()?),
            (kind @ (3 | 22 | 23), ids) => Self::Attach {
                id: ids as u16,
                nucid,
                job: Name::read_from_bytes(body).map_err(|_| junk())?,
                relay: (kind != 3).then_some(kind == 23),
            },
            (4, account) => Self::Attached(entry()?, account),
            (5, _) => Self::List,
            (6, _) => Self::Table,
            (7, _) => Self::Lane(LaneInfo::read_from_bytes(body).map_err(|_| junk())?),
            (8, _) => Self::Adopted,
            (9, _) => Self::Resume(entry()?),
            (10, _) => Self::Resumed,
            (11, _) => Self::ForcedOut,
            (12, 0) => Self::Denied(Denial::Absent(Absence::NotRegistered)),
            (12, 1) => Self::Denied(Denial::Absent(Absence::Ending)),
            (12, _) => Self::Denied(Denial::Absent(Absence::Gone)),
            (kind @ (13 | 14), pid) => Self::Denied(Denial::InUse { pid, stale: kind == 14 }),
            (15, _) => Self::Denied(Denial::NotPermitted(printable(body))),
            (16, _) => Self::Denied(Denial::Failed(printable(body))),
            (17, account) => Self::Nudge(account),
            (18, ids) => Self::ShowQueue(ids as u16, nucid),
            (19, _) => Self::Queue,
            (20, _) => Self::TakeCensus,
            (21, _) => Self::Census,
            (24, abilities) => Self::Greeting(Abilities(abilities)),
            (25, force @ 0..3) => {
                let (entry, rest) = Entry::read_from_prefix(body).map_err(|_| junk())?;
                Self::RegisterNamed(entry, FORCES[force as usize], naming(rest)?)
            }
            (26, _) => Self::Find(naming(body)?),
            (27, _) => Self::Found,
            (28, relay @ 0..3) => {
                let (token, job) = u64::read_from_prefix(body).map_err(|_| junk())?;
                let job = Name::read_from_bytes(job).map_err(|_| junk())?;
                Self::AttachTo { token, job, relay: (relay != 0).then_some(relay == 2) }
            }
            (29, _) => Self::ShowDetails,
            (30, _) => Self::Details,
            (31, _) => Self::GiveWay,
            (32, _) => Self::ShowQueueOf(number()?),
            (33, _) => {
                let (party, rest) = Party::read_from_prefix(body).map_err(|_| junk())?;
                Self::Join(party, naming(rest)?)
            }
            (34, _) => Self::Joined,
            (35, _) => Self::Seat(party()?),
            (36, _) => Self::Feed(party()?),
            (37, _) => Self::Taken,
            (38, _) => Self::Missed(number()?),
            (39, _) => Self::Overdue(number()?),
            (40, _) => Self::ShowTopics,
            (41, _) => Self::Topics,
            (42, _) => Self::Denied(Denial::TypeMismatch(printable(body))),
            (43, force @ 0..3) => {
                let (entry, rest) = Entry::read_from_prefix(body).map_err(|_| junk())?;
                let (naming, rest) = Naming::read_from_prefix(rest).map_err(|_| junk())?;
                let message_type = MessageType::read_from_bytes(rest).map_err(|_| junk())?;
                Self::RegisterTyped(entry, FORCES[force as usize], naming, message_type)
            }
            _ => return Err(junk()),
        })
    }
}
