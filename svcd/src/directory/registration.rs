//! What a target has registered as. A file keeps it, as a target that is stopped or busy cannot
//! tell the next svcd.

use std::collections::HashSet;
use std::fs;

use crossmem::Result;
use crossmem::daemon::{Context, Entry, MessageType, Naming, Paths};
use crossmem::zerocopy::{FromBytes, IntoBytes};

/// The first byte of each file.
const FILE_VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, Default)]
pub struct Registration {
    pub entry: Entry,
    pub naming: Naming,
    pub message_type: MessageType,
}

impl Registration {
    pub fn save(&self, paths: &Paths) -> Result<()> {
        let entry = self.entry.unused().with_history_of(&Entry::default());
        let (naming, message_type) = (self.naming.as_bytes(), self.message_type.as_bytes());
        let bytes = [&[FILE_VERSION], entry.as_bytes(), naming, message_type].concat();
        let path = paths.registration(&entry);
        fs::create_dir_all(paths.registrations())
            .and_then(|()| fs::write(&path, bytes))
            .inspect_err(|_| forget(paths, &entry))
            .context(format!("write {}", path.display()))
    }

    /// Saves it if it has no file. It is for the next call to try again after a failure.
    pub fn restore(&self, paths: &Paths) {
        if self.entry.is_known() && !paths.registration(&self.entry).exists() {
            let _ = self.save(paths);
        }
    }

    /// For a row of an earlier svcd's table, or for the little that a socket's name says.
    pub fn recall(paths: &Paths, found: Entry) -> Self {
        let bytes = fs::read(paths.registration(&found)).ok();
        // A damaged file would keep a sound one from being restored.
        let decode = |bytes: Vec<u8>| {
            Self::decode(&bytes, &found).or_else(|| {
                forget(paths, &found);
                None
            })
        };
        // Readers of the first release go by this flag alone.
        let unknown = Self { entry: Entry { local: 1, ..found }, ..Self::default() };
        let saved = bytes.and_then(decode).unwrap_or(unknown);
        if found.is_known() { Self { entry: found, ..saved } } else { saved }
    }

    fn decode(bytes: &[u8], found: &Entry) -> Option<Self> {
        let (entry, rest) = Entry::read_from_prefix(bytes.strip_prefix(&[FILE_VERSION])?).ok()?;
        let (naming, rest) = Naming::read_from_prefix(rest).ok()?;
        let message_type = MessageType::read_from_bytes(rest).ok()?;
        let is_sound = (entry.id, entry.nucid, entry.token) == (found.id, found.nucid, found.token)
            && entry.is_named() == naming.name().is_some();
        is_sound.then_some(Self { entry, naming, message_type })
    }
}

pub fn forget(paths: &Paths, entry: &Entry) {
    let _ = fs::remove_file(paths.registration(entry));
}

/// Deletes the files of targets that ended while no svcd ran.
pub fn forget_all_but<'a>(paths: &Paths, listed: impl Iterator<Item = &'a Entry>) {
    let kept: HashSet<_> = listed.map(|entry| paths.registration(entry)).collect();
    let files = fs::read_dir(paths.registrations()).into_iter().flatten().flatten();
    files
        .filter(|file| !kept.contains(&file.path()))
        .for_each(|file| _ = fs::remove_file(file.path()));
}
