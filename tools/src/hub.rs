//! `crossmem hub`

use anyhow::Result;
use crossmem::{Address, Svc};
use crossmem_engine::hub::Hub;
use crossmem_svcd::server::EndSignals;

use crate::flags::{CANCELLED, STARTUP_PATIENCE, TargetFlags};
use crate::monitor_flags::MonitorFlags;

/// The most that a nucleus can send.
const MOST_BUFFER_BYTES: usize = 30_000;
const MOST_RECORD_BYTES: usize = 32_768;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The ID or name to register under
    #[arg(value_name = "ID|NAME", value_parser = str::parse::<Address>)]
    id: Address,
    /// Cut each buffer at this size. By default only the nuclei do
    #[arg(long, value_name = "BYTES")]
    revlogbmax: Option<usize>,
    /// Cut each record at this size
    #[arg(long, value_name = "BYTES")]
    revlogmax: Option<usize>,
    #[command(flatten)]
    target: TargetFlags,
    #[command(flatten)]
    monitor: MonitorFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let signals = EndSignals::hold()?;
    let mut monitor = arguments.monitor.options(arguments.monitor.definitions(None)?)?;
    if arguments.revlogbmax.or(arguments.revlogmax).is_some() {
        let record = arguments.revlogmax.unwrap_or(MOST_RECORD_BYTES);
        let buffer = record.saturating_sub(2000).min(MOST_BUFFER_BYTES);
        monitor = monitor.cut(arguments.revlogbmax.unwrap_or(buffer), record);
    }
    let entry = arguments.target.options(svc, &arguments.id, "hub");
    let hub = Hub::register(&svc.clone().with_patience(STARTUP_PATIENCE), entry, monitor)?;
    let stopper = hub.stopper();
    signals.on_arrival(move || stopper.stop());
    tracing::info!("hub {} is active", arguments.id);
    crossmem_svcd::server::notify_ready();
    let totals = hub.run()?;
    arguments.target.tell_high_water(totals.high_water);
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
