//! Who has which name.

use std::collections::{BTreeMap, BTreeSet};

use crossmem::daemon::Naming;

/// The tokens of each name's holders.
#[derive(Debug, Default)]
pub struct Names(BTreeMap<String, BTreeSet<u64>>);

impl Names {
    pub fn holders(&self, naming: &Naming) -> Vec<u64> {
        naming.name().and_then(|name| self.0.get(name)).into_iter().flatten().copied().collect()
    }

    pub fn add(&mut self, naming: &Naming, token: u64) {
        naming.name().map(|name| self.0.entry(name.into()).or_default().insert(token));
    }

    pub fn remove(&mut self, naming: &Naming, token: u64) {
        if let Some(name) = naming.name()
            && self.0.get_mut(name).is_some_and(|tokens| tokens.remove(&token) && tokens.is_empty())
        {
            self.0.remove(name);
        }
    }
}
