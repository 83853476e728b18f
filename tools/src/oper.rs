//! `crossmem oper`

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use crossmem::{Address, Svc};
use crossmem_engine::operator::Operator;

use crate::{flags, monitor_flags};

/// The hub or nucleus that is spoken to.
#[derive(Debug, clap::Args)]
pub struct Addressee {
    /// The hub's ID or name, or the nucleus's ID
    #[arg(value_name = "ID|NAME", value_parser = str::parse::<Address>)]
    pub id: Address,
    /// One member of a cluster
    #[arg(long, value_name = "N", value_parser = flags::nucid())]
    nucid: Option<u16>,
    /// How long to wait for an answer
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = flags::seconds)]
    timeout: Duration,
}

impl Addressee {
    pub fn operator(&self, svc: &Svc) -> Operator {
        self.nucid
            .into_iter()
            .fold(Operator::at(svc, &self.id).timeout(self.timeout), Operator::nucid)
    }
}

#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Addressee,
    /// DCLIENT=ALL|dbid, DCQ, DNC, STOPCLIENT=ALL|dbid, STARTCLIENT=ALL|dbid, DREPORTS,
    /// DMETRICS, START=report, STOP=report, RESET=report, SHOW=report, DELETE=report,
    /// REVIEWHUBID=id, ADAEND or CANCEL
    command: String,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Make START take the report's definition from this file
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// Do not ask before a new definition empties a report
    #[arg(long)]
    yes: bool,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let mut operator = arguments.target.operator(svc);
    if arguments.reports.is_some() {
        operator =
            operator.definitions(monitor_flags::definitions(arguments.reports.as_deref(), None)?);
    }
    let at_stake = operator.records_at_stake(&arguments.command)?;
    if at_stake > 0 {
        crossmem_svcd::say!(
            "crossmem: warning: the new definition empties the report's totals of {at_stake} records"
        );
        if !arguments.yes && std::io::stdin().is_terminal() && !agrees()? {
            bail!("the report is left as it is");
        }
    }
    let response = operator.command(&arguments.command)?;
    let text = if arguments.json { response.to_json() } else { response.to_text() };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

fn agrees() -> Result<bool> {
    let (_, mut answer) = (write!(std::io::stderr(), "Go on? [y/N] "), String::new());
    std::io::stdin().read_line(&mut answer)?;
    Ok(answer.trim_start().starts_with(['y', 'Y']))
}
