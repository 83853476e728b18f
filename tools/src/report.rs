//! `crossmem report`

use std::io::{IsTerminal, Write};

use anyhow::{Context, Result};
use crossmem::Svc;
use crossmem_engine::report::{Format, Report};

use crate::oper::Addressee;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Addressee,
    /// The report, such as summary-by-file
    name: String,
    /// table, csv or json
    #[arg(long, default_value = "table")]
    format: Format,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let report = arguments.target.operator(svc).report(&arguments.name);
    let report =
        report.with_context(|| format!("no report from target {}", arguments.target.id))?;
    print(&[report], arguments.format)
}

/// Several reports come under their names.
pub fn print(reports: &[Report], format: Format) -> Result<()> {
    let mut text = Vec::new();
    match reports {
        [only] => only.write_to(&mut text, format)?,
        _ => Report::write_all_to(reports, &mut text, format)?,
    }
    if std::io::stdout().is_terminal() {
        // CSV and JSON keep users' text as it is, which a terminal might obey.
        let commands = |letter: char| letter.is_control() && letter != '\n';
        text = String::from_utf8_lossy(&text).replace(commands, "\u{fffd}").into();
    }
    std::io::stdout().write_all(&text)?;
    for report in reports.iter().filter(|report| report.omitted() > 0) {
        let (name, kept) = (report.name().escape_debug(), report.rows().len());
        eprintln!(
            "{name} has room for {kept} rows; {} more records are left out",
            report.omitted()
        );
    }
    Ok(())
}
