//! `crossmem echo`

use anyhow::Result;
use crossmem::{Address, Svc};
use crossmem_svcd::server::EndSignals;

use crate::flags::TargetFlags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The ID or name to register under
    #[arg(value_name = "ID|NAME", value_parser = str::parse::<Address>)]
    id: Address,
    #[command(flatten)]
    target: TargetFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let signals = EndSignals::hold()?;
    let target = arguments.target.options(svc, &arguments.id, "echo").register()?;
    let stopper = target.stopper();
    signals.on_arrival(move || stopper.stop());
    tracing::info!("echo {} is active", arguments.id);
    crossmem_svcd::server::notify_ready();
    Ok(crossmem_svcd::server::echo(&target)?)
}
