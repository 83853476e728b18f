//! `crossmem completions`

use std::io::Write;

use anyhow::Result;
use clap_complete::Shell;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The shell that is to load the script
    #[arg(value_enum)]
    shell: Shell,
}

pub fn run(mut command: clap::Command, arguments: &Arguments) -> Result<()> {
    // Through memory, as the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "crossmem", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
