//! A target's entry in the ID table.

use std::fmt::Display;
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::amounts::Quota;
use super::elastic::{Elastic, ElasticRow, MAX_ELASTIC_MESSAGE, MAX_MEMORY_LIMIT};
use super::geometry::Geometry;
use super::sizes::{
    BUFFER_BYTES, GRANULES_PER_BUFFER, MAX_BUFFERS, MAX_CLIENTS, MAX_ELEMENTS, MIN_ELEMENTS,
};
use crate::error::{Error, Result};

const MAX_NUCID: u16 = 65_000;
const MIN_TIMEOUT: Duration = Duration::from_millis(10);
const NAME_BYTES: usize = 32;

/// A job name, padded with zeros.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Name([u8; NAME_BYTES]);

impl Name {
    /// Refuses a name that does not fit.
    pub fn new(text: &str) -> Result<Self> {
        let mut name = Self::default();
        let too_long =
            || Error::Invalid(format!("the job name {text:?} is longer than {NAME_BYTES} bytes"));
        name.0.get_mut(..text.len()).ok_or_else(too_long)?.copy_from_slice(text.as_bytes());
        Ok(name)
    }

    /// Safe to print.
    pub fn text(&self) -> String {
        printable(&self.0)
    }
}

/// A peer's zero-padded text, with nothing in it that a terminal would obey.
pub fn printable(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    text.trim_end_matches('\0').replace(char::is_control, "\u{fffd}")
}

/// One row of the ID table. A target also registers by sending one.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Entry {
    /// Tells this run of a target from every other with the same ID. 0 is a free row.
    pub token: u64,
    pub timeout_ns: u64,
    pub timeouts: u64,
    /// Calls and posts that svcd has seen sent.
    pub messages: u64,
    pub pid: u32,
    pub uid: u32,
    pub elements: u32,
    pub buffers: u32,
    pub max_message: u32,
    pub max_clients: u32,
    pub elements_in_use: u32,
    pub buffers_in_use: u32,
    pub clients: u32,
    /// 0 if no client uses any of the pool.
    pub top_client: u32,
    /// The most that svcd has seen in use.
    pub peak_elements: u32,
    pub peak_buffers: u32,
    pub id: u16,
    pub nucid: u16,
    pub stale: u8,
    pub local: u8,
    pub job: Name,
    /// What the target says that it serves. Zeros if it does not say.
    pub kind: [u8; 8],
    /// For a gateway's proxy, where the target runs. Otherwise zeros.
    pub node: Name,
    pub elastic: ElasticRow,
}

impl Entry {
    /// Checks every parameter, and works out the layout that follows from them.
    pub fn geometry(&self) -> Result<Geometry> {
        check("NUCID", self.nucid, 0, MAX_NUCID)?;
        check("NC (elements)", self.elements, MIN_ELEMENTS, MAX_ELEMENTS)?;
        check("NAB (buffers)", self.buffers, 1, MAX_BUFFERS)?;
        check("LU (the largest message)", self.max_message, 1, self.buffers * BUFFER_BYTES as u32)?;
        check("the number of clients that ulimit -n allows", self.max_clients, 1, MAX_CLIENTS)?;
        if self.timeout() < MIN_TIMEOUT {
            let timeout = self.timeout();
            return Err(Error::Invalid(format!(
                "CT (the timeout) is {timeout:?}, but must be at least {MIN_TIMEOUT:?}"
            )));
        }
        let pool = Quota { elements: self.elements, granules: self.buffers * GRANULES_PER_BUFFER };
        let geometry = Geometry::new(pool, self.max_message as usize, self.max_clients);
        Ok(Geometry {
            elastic: self.elastic.limits().map(Elastic::checked).transpose()?,
            takes_batches: self.elastic.takes_batches(),
            ..geometry
        })
    }

    /// The bytes of buffer space and of large messages that are in use.
    pub fn bytes_in_use(&self) -> u64 {
        u64::from(self.buffers_in_use) * BUFFER_BYTES as u64 + self.elastic.in_use() as u64
    }

    /// The same target, with no clients.
    pub fn unused(self) -> Self {
        let elastic = self.elastic.with_in_use(0);
        Self { clients: 0, top_client: 0, elements_in_use: 0, buffers_in_use: 0, elastic, ..self }
    }

    /// The same target, with the counts that outlast a svcd taken from `earlier`.
    pub fn with_history_of(self, earlier: &Self) -> Self {
        let Self { timeouts, messages, peak_elements, peak_buffers, .. } = *earlier;
        Self { timeouts, messages, peak_elements, peak_buffers, ..self }
    }

    /// Whether it is known by a name, and not by its ID.
    pub fn is_named(&self) -> bool {
        self.id == 0
    }

    /// False if svcd has found only its socket, and it has yet to hand over.
    pub fn is_known(&self) -> bool {
        self.elements != 0
    }

    /// Whether it is hidden from other nodes. The first release lists an unknown target as offered.
    pub fn is_local(&self) -> bool {
        self.local != 0 || !self.is_known()
    }

    /// Whether it stands for a target on another node.
    pub fn is_proxy(&self) -> bool {
        self.node.0[0] != 0
    }

    /// CT.
    pub fn timeout(&self) -> Duration {
        Duration::from_nanos(self.timeout_ns)
    }
}

impl Elastic {
    pub(crate) fn checked(self) -> Result<Self> {
        check("max_message", self.max_message, 1, MAX_ELASTIC_MESSAGE)?;
        check("memory_limit", self.memory_limit, BUFFER_BYTES, MAX_MEMORY_LIMIT).map(|()| self)
    }
}

fn check<T: Display + Ord>(what: &str, value: T, least: T, most: T) -> Result<()> {
    if least <= value && value <= most {
        return Ok(());
    }
    Err(Error::Invalid(format!("{what} is {value}, but must be from {least} to {most}")))
}
