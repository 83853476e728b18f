//! A target's entry in the ID table.

use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::amounts::Quota;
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
    pub reserved: [u16; 5],
}

impl Entry {
    /// Checks every parameter, and works out the layout that follows from them.
    pub fn geometry(&self) -> Result<Geometry> {
        check("the ID", self.id.into(), 1, u16::MAX.into())?;
        check("NUCID", self.nucid.into(), 0, MAX_NUCID.into())?;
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
        Ok(Geometry::new(pool, self.max_message as usize, self.max_clients))
    }

    /// The same target, with the counts that outlast a svcd taken from `earlier`.
    pub fn with_history_of(self, earlier: &Self) -> Self {
        let Self { timeouts, messages, peak_elements, peak_buffers, .. } = *earlier;
        Self { timeouts, messages, peak_elements, peak_buffers, ..self }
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

fn check(what: &str, value: u32, least: u32, most: u32) -> Result<()> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(Error::Invalid(format!("{what} is {value}, but must be from {least} to {most}")))
}
