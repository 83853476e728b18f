//! `crossmem echo`

use anyhow::Result;
use crossmem::{Error, Svc};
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
    loop {
        match target.receive() {
            Ok(request) if request.is_call() => {
                let len = request.len();
                request.reply_with(len, |request, reply| reply.copy_from_slice(request))?;
            }
            Ok(_post) => {}
            Err(Error::Stopped) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
