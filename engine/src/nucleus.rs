//! The monitored program's side: a log record for each command, written in place.

use std::time::Duration;

use crossmem::{Client, Error, Loan, Result};

use crate::record::Command;

/// Logs commands to a hub, and loses none: when the hub is behind, logging waits.
///
/// ```no_run
/// use crossmem_engine::{nucleus::Nucleus, record::Command};
///
/// # fn main() -> crossmem::Result<()> {
/// let mut nucleus = Nucleus::new(crossmem::Client::connect(202)?, 1, 0);
/// nucleus.log(Command::new().set_code(*b"L3").set_file(12))?;
/// nucleus.hub().flush()?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Nucleus {
    hub: Client,
    dbid: u16,
    nucid: u16,
    sent: u64,
}

impl Nucleus {
    /// Logs through `hub`, as database `dbid` and cluster member `nucid` (0 if none).
    pub fn new(hub: Client, dbid: u16, nucid: u16) -> Self {
        Self { hub, dbid, nucid, sent: 0 }
    }

    /// Sends one record. SEQ, DBID and NUCID are filled in unless the command has them.
    #[inline]
    pub fn log(&mut self, command: &Command) -> Result<()> {
        let posted = self.send(command, self.hub.loan(command.encoded_len())?);
        self.count(posted)
    }

    /// Like [`Self::log`], but fails with response 151 or 255 after `timeout`.
    #[inline]
    pub fn log_timeout(&mut self, command: &Command, timeout: Duration) -> Result<()> {
        let posted = self.send(command, self.hub.loan_timeout(command.encoded_len(), timeout)?);
        self.count(posted)
    }

    /// How many records have been sent.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// The connection. Its `flush` waits until the hub has processed every record.
    pub fn hub(&self) -> &Client {
        &self.hub
    }

    #[inline(always)]
    fn count(&mut self, posted: Result<()>) -> Result<()> {
        self.sent += u64::from(matches!(posted, Ok(()) | Err(Error::Unconfirmed { .. })));
        posted
    }

    #[inline(always)]
    fn send(&self, command: &Command, mut loan: Loan<'_>) -> Result<()> {
        let record =
            command.write_to(&mut loan).map_err(|error| Error::Invalid(error.to_string()))?;
        record.stamp(self.sent + 1, self.dbid, self.nucid);
        loan.post()
    }
}
