//! From options to a running nucleus.

use std::sync::Arc;

use crossmem::{Force, Target};

use super::shared::{Owner, Shared};
use super::{Nucleus, NucleusOptions, background};
use crate::{Error, Result};

impl NucleusOptions {
    /// Starts the nucleus, and waits up to a second for the hub's first orders. Neither
    /// svcd nor the hub need be running.
    ///
    /// # Errors
    /// If a parameter is out of range, a live process holds the entry, or the local
    /// monitor cannot start.
    pub fn start(self) -> Result<Nucleus> {
        self.check()?;
        let entry = Target::options(self.dbid).svc(&self.svc).nucid(self.nucid).force(Force::Stale);
        let entry = self.job.iter().fold(entry, |entry, job| entry.job(job));
        let (target, unregistered) = match (!self.has_own_entry).then(|| entry.register()) {
            Some(Err(crossmem::Error::NoDaemon(_))) => (None, Some(entry)),
            registered => (registered.transpose()?, None),
        };
        let shared = Arc::new(Shared::new(self)?);
        background::start(&shared, target, unregistered)?;
        Ok(Nucleus::new(Arc::new(Owner(shared))))
    }

    fn check(&self) -> Result<()> {
        let fault: String = if self.dbid == 0 || self.hub == Some(0.into()) {
            "an ID must be from 1 to 65535".into()
        } else if self.hub == Some(self.dbid.into()) {
            "the hub's ID must differ from the nucleus's own".into()
        } else if self.nucid > 65_000 {
            format!("NUCID is {}, but must be from 0 to 65000", self.nucid)
        } else if let Some(fault) = self.cut.fault() {
            fault
        } else {
            return Ok(());
        };
        Err(Error::invalid(fault))
    }
}
