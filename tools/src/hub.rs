//! `crossmem hub`

use anyhow::Result;
use crossmem::Svc;
use crossmem_engine::hub::Hub;

use crate::flags::{self, TargetFlags};
use crate::signals::EndSignals;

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
    let hub = Hub::register(arguments.target.options(svc, arguments.id, "hub"))?;
    let stopper = hub.stopper();
    signals.on_arrival(move || stopper.stop());
    tracing::info!("hub {} is active", arguments.id);
    let totals = hub.run()?;
    tracing::info!(
        "hub {} has ended: {} records processed, {} posts rejected",
        arguments.id,
        totals.records,
        totals.rejected
    );
    Ok(())
}
