//! `crossmem report`

use std::io::{BufWriter, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use crossmem::{Client, Svc};
use crossmem_engine::hub::fetch_report;
use crossmem_engine::report::Format;

use crate::flags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The hub's ID
    #[arg(value_parser = flags::id())]
    id: u16,
    /// The report, such as summary-by-file
    name: String,
    /// table, csv or json
    #[arg(long, default_value = "table")]
    format: Format,
    /// How long to wait for the hub
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = flags::seconds)]
    timeout: Duration,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let hub = Client::options(arguments.id).svc(svc).job("report").connect()?;
    let report = fetch_report(&hub, &arguments.name, arguments.timeout)
        .with_context(|| format!("no report from target {}", arguments.id))?;
    let mut out = BufWriter::new(std::io::stdout().lock());
    report.write_to(&mut out, arguments.format)?;
    Ok(out.flush()?)
}
