//! The `svcd` binary.

use std::process::ExitCode;

use clap::Parser;
use crossmem_svcd::cli;

/// The crossmem daemon: the ID table, connections, timeouts and clean-up.
///
/// Its runtime folder is $CROSSMEM_DIR, or else /tmp/crossmem-UID.
#[derive(Parser)]
#[command(name = "svcd", version)]
struct Arguments {
    #[command(flatten)]
    svc: cli::SvcFlag,
    #[command(flatten)]
    daemon: cli::DaemonFlags,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    crossmem_svcd::server::log_to_stderr();
    match cli::run(&arguments.svc.svc(), &arguments.daemon) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            crossmem_svcd::say!("svcd: {error}");
            ExitCode::from(cli::exit_code(&error))
        }
    }
}
