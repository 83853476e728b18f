//! A target's entry in the ID table: the stored record, and the view that users get.

use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::error::{Error, Result};
use crate::protocol::layout::{
    BUFFER_BYTES, GRANULES_PER_BUFFER, Geometry, MAX_BUFFERS, MAX_CLIENTS, MAX_ELEMENTS,
};
use crate::protocol::quota::Quota;

const MIN_ELEMENTS: u32 = 20;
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

/// An entry of the ID table, as it stood when it was read.
#[derive(Clone, Debug)]
pub struct TargetInfo(pub(crate) Entry);

impl TargetInfo {
    /// The ID that clients connect to.
    pub fn id(&self) -> u16 {
        self.0.id
    }

    /// The cluster member, or 0.
    pub fn nucid(&self) -> u16 {
        self.0.nucid
    }

    /// The job name.
    pub fn job(&self) -> String {
        self.0.job.text()
    }

    /// The tag with which the target says what it serves, or zeros.
    pub fn kind(&self) -> [u8; 8] {
        self.0.kind
    }

    /// The node that the target runs on, if that is not this one. The process, the pool
    /// and the counts are then those of the gateway here.
    pub fn node(&self) -> Option<String> {
        self.0.is_proxy().then(|| self.0.node.text())
    }

    /// The target's process, as svcd sees it.
    pub fn pid(&self) -> u32 {
        self.0.pid
    }

    /// The target's user.
    pub fn uid(&self) -> u32 {
        self.0.uid
    }

    /// Whether the target ended abnormally and left this entry behind.
    pub fn is_stale(&self) -> bool {
        self.0.stale != 0
    }

    /// Whether the target is hidden from other machines.
    pub fn is_local(&self) -> bool {
        self.0.local != 0
    }

    /// The most messages in flight, over all clients.
    #[doc(alias = "NC")]
    pub fn elements(&self) -> u32 {
        self.0.elements
    }

    /// The size of the pool, in buffers of 4096 bytes.
    #[doc(alias = "NAB")]
    pub fn buffers(&self) -> u32 {
        self.0.buffers
    }

    /// The largest request or reply, in bytes.
    #[doc(alias = "LU")]
    pub fn max_message(&self) -> usize {
        self.0.max_message as usize
    }

    /// How long an element may wait on its client.
    #[doc(alias = "CT")]
    pub fn timeout(&self) -> Duration {
        self.0.timeout()
    }

    /// Messages and loans. Cached quota is not counted.
    pub fn elements_in_use(&self) -> u32 {
        self.0.elements_in_use
    }

    /// The buffers that those fill, packed back to back.
    pub fn buffers_in_use(&self) -> u32 {
        self.0.buffers_in_use
    }

    /// Live clients.
    pub fn clients(&self) -> u32 {
        self.0.clients
    }

    /// The client process that uses the largest share of the elements or of the buffers, as
    /// svcd sees it. It names a client that floods or hoards.
    pub fn top_client(&self) -> Option<u32> {
        Some(self.0.top_client).filter(|&pid| pid != 0)
    }

    /// Elements that have been taken back from clients after the timeout.
    pub fn timeouts(&self) -> u64 {
        self.0.timeouts
    }
}
