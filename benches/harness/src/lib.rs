//! crossmem's benchmark: its cases, its method and its output.
//!
//! This serves the `crossmem` command and the comparison with peers. It is not a stable
//! interface.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]

mod audience;
mod cases;
mod coordinator;
mod ends;
mod footprint;
mod machine;
mod memory;
mod options;
mod output;
pub mod payload;
mod plot;
mod results;
mod round;
pub mod transport;
mod transports;
mod worker;
mod workers;

use anyhow::Result;
pub use crossmem_svcd::server::installation;
pub use options::Options;
use transport::Transport;
#[cfg(feature = "monitor")]
pub use transports::monitor::MONITORED;

/// Runs the benchmark, with `peers` beside the built-in transports.
///
/// `own_arguments` must bring a new process of this program back here.
pub fn run(
    options: &Options,
    peers: &[&'static dyn Transport],
    own_arguments: &[&str],
) -> Result<()> {
    let transports = [transports::BUILT_IN, peers].concat();
    if options.worker {
        return worker::run(&transports);
    }
    if options.memory {
        return memory::run(options, own_arguments);
    }
    let cases = cases::select(options, &transports)?;
    let files = output::Files::create(options)?;
    let results = coordinator::measure(&cases, options, own_arguments)?;
    files.write(&results)?;
    output::print(&results, options.json)
}
