//! What `svcd` and `crossmem svcd` share. Not a stable interface.

use std::os::fd::AsFd;

use crossmem::daemon::Context;
use crossmem::{Error, Result, Svc};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::daemon::Daemon;
// The released SQL example finds it here.
pub use crate::server::block_end_signals;
use crate::server::notify_ready;

/// The flags that every command takes.
#[derive(Debug, clap::Args)]
pub struct SvcFlag {
    /// The SVC number. Each has its own daemon and ID table
    #[arg(long, global = true, value_name = "N", default_value_t = 249, value_parser = clap::value_parser!(u8).range(1..))]
    svc: u8,
    /// Another ID table of the installation: ADA and five letters or digits
    #[arg(long, global = true, value_name = "NAME", value_parser = table_name)]
    idtname: Option<String>,
}

impl SvcFlag {
    /// The svcd that the flag and the environment name.
    pub fn svc(&self) -> Svc {
        self.svc_or(None, None)
    }

    /// The same, unless a parameter file names another number or table.
    pub fn svc_or(&self, number: Option<u8>, table: Option<&str>) -> Svc {
        let svc = match table.or(self.idtname.as_deref()) {
            Some(table) => Svc::new(Svc::default().dir().join(table)),
            None => Svc::default(),
        };
        svc.with_number(number.unwrap_or(self.svc))
    }
}

fn table_name(name: &str) -> Result<String, &'static str> {
    let name = name.to_ascii_uppercase();
    let is_sound = name.len() == 8 && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
    (is_sound && name.starts_with("ADA"))
        .then_some(name)
        .ok_or("expected ADA and five letters or digits")
}

/// The daemon's own flags.
#[derive(Debug, clap::Args)]
pub struct DaemonFlags {
    /// Admit this group's members too. Otherwise only this user has access
    #[arg(long)]
    group: Option<String>,
    /// End when unused or when another is started, as one does that a program has started
    #[arg(long, hide = true, conflicts_with = "group")]
    on_demand: bool,
}

/// 2 for wrong parameters, else 1.
pub fn exit_code(error: &Error) -> u8 {
    if matches!(error, Error::Invalid(_)) { 2 } else { 1 }
}

/// Runs the daemon for a program that has started it.
pub fn run_on_demand(svc: &Svc) -> Result<()> {
    run(svc, &DaemonFlags { group: None, on_demand: true })
}

/// Runs the daemon until a signal ends it.
pub fn run(svc: &Svc, flags: &DaemonFlags) -> Result<()> {
    if flags.on_demand {
        // Or it would go by the name of whatever has brought it along.
        let _ = nix::sys::prctl::set_name(c"crossmem-svcd");
    }
    let signals = SignalFd::with_flags(&block_end_signals()?, SfdFlags::SFD_CLOEXEC)
        .context("create a signalfd")?;
    let daemon = Daemon::start(svc, flags.group.as_deref(), flags.on_demand, signals.as_fd())?;
    notify_ready();
    daemon.run()
}
