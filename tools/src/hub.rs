//! `crossmem hub`

use anyhow::Result;
use crossmem::{Address, Svc};
use crossmem_engine::hub::Hub;
use crossmem_svcd::server::EndSignals;

use crate::flags::{CANCELLED, STARTUP_PATIENCE, TargetFlags};
use crate::monitor_flags::MonitorFlags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The ID or name to register under
    #[arg(value_name = "ID|NAME", value_parser = str::parse::<Address>)]
    id: Address,
    #[command(flatten)]
    target: TargetFlags,
    #[command(flatten)]
    monitor: MonitorFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let signals = EndSignals::hold()?;
    let monitor = arguments.monitor.options(arguments.monitor.definitions()?)?;
    let entry = arguments.target.options(svc, &arguments.id, "hub");
    let hub = Hub::register(&svc.clone().with_patience(STARTUP_PATIENCE), entry, monitor)?;
    let stopper = hub.stopper();
    signals.on_arrival(move || stopper.stop());
    tracing::info!("hub {} is active", arguments.id);
    crossmem_svcd::server::notify_ready();
    let totals = hub.run()?;
    if totals.is_cancelled {
        tracing::warn!("hub {} is cancelled", arguments.id);
        std::process::exit(CANCELLED);
    }
    tracing::info!(
        "hub {} has ended: {} records processed, {} posts rejected, {} dropped from the queue",
        arguments.id,
        totals.records,
        totals.rejected,
        totals.dropped
    );
    Ok(())
}
