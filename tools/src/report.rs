//! `crossmem report`

use anyhow::{Context, Result};
use crossmem::Svc;

use crate::oper::Addressee;
use crate::output::OutputFlags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Addressee,
    /// The report, such as summary-by-file
    name: String,
    #[command(flatten)]
    output: OutputFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let report = arguments.target.operator(svc).report(&arguments.name);
    let report =
        report.with_context(|| format!("no report from target {}", arguments.target.id))?;
    arguments.output.print(&[report])
}
