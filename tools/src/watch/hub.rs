//! What only a hub knows: its nuclei, their drops and its reports.

use std::time::Duration;

use anyhow::Result;
use crossmem::{Address, Svc};
use crossmem_engine::operator::Operator;
use crossmem_engine::report::Report;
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

/// What a report gives as metrics.
#[derive(Debug, Deserialize)]
pub struct Exported {
    pub name: String,
    pub keys: Vec<String>,
    pub figures: Vec<String>,
    pub rows: Vec<serde_json::Value>,
    pub rows_left_out: u64,
}

#[derive(Deserialize)]
struct ExportList {
    reports: Vec<Exported>,
}

#[derive(Debug, Default)]
pub struct HubFigures {
    pub nuclei: Vec<Nucleus>,
    /// Those that have been started.
    pub reports: Vec<ReportState>,
    /// `None` without a command log.
    pub command_log_lost: Option<u64>,
    /// The report that was asked for, or why there is none, after its name.
    pub opened: Option<(String, Result<Report, String>)>,
    pub exported: Vec<Exported>,
}

#[derive(Deserialize)]
struct ClientList {
    clients: Vec<Nucleus>,
}

#[derive(Deserialize)]
struct ReportList {
    reports: Vec<ReportState>,
    command_log_lost: Option<u64>,
    #[serde(default)]
    has_metrics: bool,
}

impl HubFigures {
    /// Blocks for as long as the hub is stopped.
    pub fn ask(
        svc: &Svc,
        (hub, nucid): (Address, u16),
        report: Option<String>,
        exports: bool,
    ) -> Result<Self> {
        let operator = Operator::at(svc, &hub).timeout(ONE_YEAR);
        let operator = if hub.name().is_some() { operator } else { operator.nucid(nucid) };
        let ClientList { clients } = display(&operator, "DCLIENT=ALL")?;
        let ReportList { mut reports, command_log_lost, has_metrics } =
            display(&operator, "DREPORTS")?;
        reports.retain(|report| report.records.is_some());
        let opened = report.map(|name| {
            let report = operator.report(&name).map_err(|error| error.to_string());
            (name, report)
        });
        let exported =
            (exports && has_metrics).then(|| display(&operator, "DMETRICS")).transpose()?;
        let exported = exported.map_or(Vec::new(), |list: ExportList| list.reports);
        Ok(Self { nuclei: clients, reports, command_log_lost, opened, exported })
    }

    /// Records that its nuclei could not send.
    pub fn dropped(&self) -> u64 {
        self.nuclei.iter().fold(0, |sum, nucleus| sum.saturating_add(nucleus.dropped))
    }
}

fn display<T: DeserializeOwned>(operator: &Operator, command: &str) -> Result<T> {
    Ok(serde_json::from_str(&operator.command(command)?.to_json())?)
}
