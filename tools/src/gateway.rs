//! `crossmem gateway`

use anyhow::Result;
use crossmem::Svc;
use crossmem_gateway::{Options, Stop};
use crossmem_svcd::server::EndSignals;

use crate::flags::STARTUP_PATIENCE;

pub fn run(svc: &Svc, options: &Options) -> Result<()> {
    let stop = Stop::new();
    let on_signal = stop.clone();
    EndSignals::hold()?.on_arrival(move || on_signal.cancel());
    // Each remote client takes a connection here.
    crossmem::daemon::raise_descriptor_limit();
    let svc = svc.clone().with_patience(STARTUP_PATIENCE);
    crossmem_gateway::run(&svc, options, stop, crossmem_svcd::server::notify_ready)
}
