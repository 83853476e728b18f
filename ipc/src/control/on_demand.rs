//! Starting svcd for whoever first needs it, as tmux does its server.

#![allow(clippy::disallowed_types, reason = "no model starts svcd")]

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::paths::Paths;
use crate::abi::printable;
use crate::error::{Context, Error, Result};
use crate::sys::{Instant, OWN_SVCD, Packets, hangs_up, own_gid, own_uid, sleep, start_detached};

const START_PATIENCE: Duration = Duration::from_secs(10);
const LOOK_INTERVAL: Duration = Duration::from_millis(2);
const LOG_TAIL_BYTES: i64 = 400;

/// The right to start a svcd in a folder. It keeps others from starting theirs meanwhile.
#[derive(Debug)]
pub struct StartLock(File);

impl StartLock {
    /// Gives up on the lock after `patience`, as its holder may be frozen. svcd's own lock still holds.
    pub fn take(paths: &Paths, patience: Duration) -> Result<Self> {
        let home = File::open(paths.home()).context(format!("open {}", paths.home().display()))?;
        let started = Instant::now();
        while home.try_lock().is_err() && started.elapsed() < patience {
            sleep(LOOK_INTERVAL);
        }
        Ok(Self(home))
    }
}

impl Drop for StartLock {
    fn drop(&mut self) {
        // A child that was forked meanwhile shares it.
        let _ = self.0.unlock();
    }
}

impl Paths {
    /// Why no svcd may be started on demand here.
    pub fn objection_to_demand(&self) -> Option<&'static str> {
        let setting = std::env::var("CROSSMEM_ON_DEMAND").unwrap_or_default().to_ascii_lowercase();
        let [dir, home] = [self.dir(), self.home()].map(|path| path.metadata().ok());
        if ["0", "no", "off", "false"].contains(&setting.as_str()) {
            Some("CROSSMEM_ON_DEMAND forbids it")
        } else if dir.iter().chain(&home).any(|folder| folder.uid() != own_uid()) {
            Some("the folder is another user's")
        } else if home.is_some_and(|home| home.mode() & 0o077 != 0)
            || dir.is_some_and(|dir| dir.mode() & 0o020 != 0 && dir.gid() != own_gid())
        {
            Some("a group shares the folder")
        } else {
            self.managed_mark().exists().then_some("a service manager runs svcd there")
        }
    }
}

/// Returns once a svcd listens, whoever has started it.
pub fn start_svcd(paths: &Paths, number: u8) -> Result<()> {
    let mut command = svcd_command()?;
    paths.make_home()?;
    let _lock = StartLock::take(paths, START_PATIENCE)?;
    let listens = || Packets::connect(&paths.socket()).is_ok();
    if listens() {
        return Ok(());
    }
    let log = File::options().create(true).append(true).mode(0o600).open(paths.log());
    let log = log.context(format!("open {}", paths.log().display()))?;
    let program = PathBuf::from(command.get_program());
    command.args(["--on-demand", "--svc", &number.to_string()]).env("CROSSMEM_DIR", paths.dir());
    command.env_remove("NOTIFY_SOCKET").env_remove("CROSSMEM_END_WITH_PARENT");
    let failure =
        |why: String| Error::NoDaemon(format!("cannot start svcd as {}: {why}", program.display()));
    let life = start_detached(command, log).map_err(|error| failure(error.to_string()))?;
    let started = Instant::now();
    while !listens() {
        if (hangs_up(&life, LOOK_INTERVAL) || started.elapsed() > START_PATIENCE) && !listens() {
            return Err(failure(format!(
                "{} ends with {:?}",
                paths.log().display(),
                last_line(&paths.log())
            )));
        }
    }
    Ok(())
}

fn svcd_command() -> Result<Command> {
    let words_for = |program: PathBuf| {
        let has_commands = program.file_name().is_some_and(|name| name == "crossmem");
        [program.into()]
            .into_iter()
            .chain(has_commands.then(|| "svcd".into()))
            .collect::<Vec<OsString>>()
    };
    let named = std::env::var_os("CROSSMEM_SVCD").filter(|program| !program.is_empty());
    // The daemon has another working folder.
    let absolute = |program: OsString| match Path::new(&program).components().count() {
        1 => program.into(),
        _ => std::path::absolute(&program).unwrap_or_else(|_| program.into()),
    };
    let words = named
        .map(absolute)
        .map(words_for)
        .or_else(|| OWN_SVCD.get().cloned())
        .or_else(|| find_program().map(words_for));
    let Some([program, arguments @ ..]) = words.as_deref() else {
        return Err(Error::NoDaemon(
            "svcd is not running, and there is none to start; install it with `cargo install --path svcd` \
             in crossmem's source, or name it in CROSSMEM_SVCD"
                .into(),
        ));
    };
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}

/// Beside this program, or on the search path.
fn find_program() -> Option<PathBuf> {
    let own = std::env::current_exe().unwrap_or_default();
    let beside = own.parent().into_iter().flat_map(|folder| {
        // Cargo puts examples and tests one folder below the programs.
        let is_below = folder.ends_with("examples") || folder.ends_with("deps");
        folder.ancestors().take(1 + usize::from(is_below)).map(Path::to_owned)
    });
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = beside.chain(std::env::split_paths(&path)).filter(|folder| folder.is_absolute());
    let mut programs = folders
        .flat_map(|folder| ["crossmem-svcd", "crossmem", "svcd"].map(|name| folder.join(name)));
    programs.find(|program| {
        program.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
    })
}

fn last_line(log: &Path) -> String {
    let mut tail = Vec::new();
    if let Ok(mut file) = File::open(log) {
        // A short file is read from its start.
        let _ = file.seek(SeekFrom::End(-LOG_TAIL_BYTES));
        let _ = file.read_to_end(&mut tail);
    }
    printable(tail.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default())
}
