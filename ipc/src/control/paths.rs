//! Where an installation keeps its files.

use std::fs::{DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::abi::Entry;
use crate::error::{Context, Error, Result};
use crate::sys::own_uid;

/// Not under `XDG_RUNTIME_DIR`, which a login shell has and a cron job lacks.
pub fn default_dir() -> PathBuf {
    format!("/tmp/crossmem-{}", own_uid()).into()
}

/// The files of one svcd.
#[derive(Clone, Debug)]
pub struct Paths {
    dir: PathBuf,
    home: PathBuf,
}

impl Paths {
    pub(super) fn new(dir: &Path, number: u8) -> Result<Self> {
        if number == 0 {
            return Err(Error::Invalid("the SVC number is 0, but must be from 1 to 255".into()));
        }
        Ok(Self { dir: dir.into(), home: dir.join(format!("svc{}", number)) })
    }

    /// Anyone can create the default folder first, so it counts only if it is ours.
    pub fn check_default_dir(&self) -> Result<()> {
        let default = default_dir();
        if !self.dir.starts_with(&default) {
            return Ok(());
        }
        let dir = default.display();
        let owner = default.symlink_metadata().context(format!("inspect {dir}"))?.uid();
        if owner == own_uid() {
            return Ok(());
        }
        Err(Error::NotPermitted(format!(
            "{dir} belongs to user {owner}; name another folder in CROSSMEM_DIR"
        )))
    }

    /// Makes the folders that are missing. A group that svcd admits later can pass the outer one.
    pub fn make_home(&self) -> Result<()> {
        let create = |path| DirBuilder::new().recursive(true).mode(0o700).create(path);
        if !self.dir.is_dir() {
            let open_up = |()| std::fs::set_permissions(&self.dir, Permissions::from_mode(0o755));
            create(&self.dir)
                .and_then(open_up)
                .context(format!("create {}", self.dir.display()))?;
        }
        self.check_default_dir()?;
        create(&self.home).context(format!("create {}", self.home.display()))
    }

    /// The runtime folder.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Where a svcd that was started on demand logs.
    pub fn log(&self) -> PathBuf {
        self.home.join("svcd.log")
    }

    /// It exists if the last svcd that was not started on demand had a service manager.
    pub fn managed_mark(&self) -> PathBuf {
        self.home.join("managed")
    }

    /// The folder in which svcd keeps what each target has registered as, for the next svcd.
    pub fn registrations(&self) -> PathBuf {
        self.home.join("registrations")
    }

    /// A target's file there.
    pub fn registration(&self, entry: &Entry) -> PathBuf {
        self.registrations().join(file_name(entry))
    }

    /// The folder whose mode decides who has access.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Where svcd listens.
    pub fn socket(&self) -> PathBuf {
        self.home.join("svcd.sock")
    }

    /// The folder of the targets' own sockets.
    pub fn targets(&self) -> PathBuf {
        self.home.join("targets")
    }

    /// Where a target listens for a new svcd. It is removed on a normal end.
    pub fn target(&self, entry: &Entry) -> PathBuf {
        self.targets().join(file_name(entry))
    }

    /// What the names of the targets' sockets say of them.
    pub fn list_targets(&self) -> std::io::Result<Vec<Entry>> {
        let parse = |name: &str| {
            let mut parts = name.split('-');
            let (id, nucid) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
            Some(Entry {
                id,
                nucid,
                token: u64::from_str_radix(parts.next()?, 16).ok()?,
                ..Entry::default()
            })
        };
        let files = std::fs::read_dir(self.targets())?.flatten();
        Ok(files.filter_map(|file| parse(file.file_name().to_str()?)).collect())
    }
}

fn file_name(entry: &Entry) -> String {
    format!("{}-{}-{:016x}", entry.id, entry.nucid, entry.token)
}
