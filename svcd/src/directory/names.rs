//! Who has which name. Each is also kept in a file, as the next svcd must know a stopped target's.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use crossmem::Result;
use crossmem::daemon::{Context, Entry, Naming, Paths};
use crossmem::zerocopy::{FromBytes, IntoBytes};

/// The first byte of each file.
const FILE_VERSION: u8 = 1;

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

pub fn save(paths: &Paths, entry: &Entry, naming: &Naming) -> Result<()> {
    let path = paths.name(entry);
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(&path, [&[FILE_VERSION], naming.as_bytes()].concat()))
        .context(format!("write {}", path.display()))
}

pub fn load(paths: &Paths, entry: &Entry) -> Option<Naming> {
    let bytes = fs::read(paths.name(entry)).ok()?;
    Naming::read_from_bytes(bytes.strip_prefix(&[FILE_VERSION])?)
        .ok()
        .filter(|naming| naming.name().is_some())
}

/// Deletes the files of targets that ended while no svcd ran.
pub fn sweep(paths: &Paths, is_known: impl Fn(u64) -> bool) {
    let any = paths.name(&Entry::default());
    for file in any.parent().into_iter().flat_map(fs::read_dir).flatten().flatten() {
        if file
            .file_name()
            .to_str()
            .and_then(|token| u64::from_str_radix(token, 16).ok())
            .is_some_and(|token| !is_known(token))
        {
            let _ = fs::remove_file(file.path());
        }
    }
}
