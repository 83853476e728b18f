//! `crossmem echo`

use anyhow::Result;
use crossmem::Svc;
use crossmem_svcd::server::EndSignals;

use crate::flags::{self, TargetFlags};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The ID to register under
    #[arg(value_parser = flags::id())]
    id: u16,
    #[command(flatten)]
    target: TargetFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let signals = EndSignals::hold()?;
    let target = arguments.target.options(svc, arguments.id, "echo").register()?;
    let stopper = target.stopper();
    signals.on_arrival(move || stopper.stop());
    tracing::info!("echo {} is active", arguments.id);
    crossmem_svcd::server::notify_ready();
    Ok(crossmem_svcd::server::echo(&target)?)
}
