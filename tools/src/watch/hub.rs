//! What only a hub knows: its nuclei, their drops and its reports.

use std::time::Duration;

use anyhow::Result;
use crossmem::{Address, Svc};
use crossmem_engine::operator::Operator;
use crossmem_engine::report::Format;
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// A call that is given up stays queued, with its lane, until a stopped hub goes on.
const ONE_YEAR: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug, Deserialize)]
pub struct Nucleus {
    pub dbid: u16,
    pub nucid: u16,
    pub state: String,
    pub log_records: u64,
    pub dropped: u64,
}

#[derive(Debug, Deserialize)]
pub struct ReportState {
    pub name: String,
    pub title: String,
    pub state: String,
    /// `None` for a report that has never been started.
    pub records: Option<u64>,
}

#[derive(Debug, Default)]
pub struct HubFigures {
    pub nuclei: Vec<Nucleus>,
    /// Those that have been started.
    pub reports: Vec<ReportState>,
    /// `None` without a command log.
    pub command_log_lost: Option<u64>,
    /// The name and the text of the report that was asked for.
    pub opened: Option<(String, String)>,
}

#[derive(Deserialize)]
struct ClientList {
    clients: Vec<Nucleus>,
}

#[derive(Deserialize)]
struct ReportList {
    reports: Vec<ReportState>,
    command_log_lost: Option<u64>,
}

impl HubFigures {
    /// Blocks for as long as the hub is stopped.
    pub fn ask(svc: &Svc, (hub, nucid): (Address, u16), report: Option<String>) -> Result<Self> {
        let operator = Operator::at(svc, &hub).timeout(ONE_YEAR);
        let operator = if hub.name().is_some() { operator } else { operator.nucid(nucid) };
        let ClientList { clients } = display(&operator, "DCLIENT=ALL")?;
        let ReportList { mut reports, command_log_lost } = display(&operator, "DREPORTS")?;
        reports.retain(|report| report.records.is_some());
        let opened = report.map(|name| {
            let text = table(&operator, &name).unwrap_or_else(|error| format!("{error:#}"));
            (name, text)
        });
        Ok(Self { nuclei: clients, reports, command_log_lost, opened })
    }

    /// Records that its nuclei could not send.
    pub fn dropped(&self) -> u64 {
        self.nuclei.iter().fold(0, |sum, nucleus| sum.saturating_add(nucleus.dropped))
    }
}

fn display<T: DeserializeOwned>(operator: &Operator, command: &str) -> Result<T> {
    Ok(serde_json::from_str(&operator.command(command)?.to_json())?)
}

fn table(operator: &Operator, name: &str) -> Result<String> {
    let mut text = Vec::new();
    operator.report(name)?.write_to(&mut text, Format::Table)?;
    Ok(String::from_utf8(text)?)
}
