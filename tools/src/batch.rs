//! `crossmem batch`

use std::path::PathBuf;

use anyhow::Result;
use crossmem_engine::command_log::{self, LogReader};
use crossmem_engine::monitor::MonitorOptions;

use crate::monitor_flags;
use crate::output::OutputFlags;
use crate::progress::Progress;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The command log. The files that have been rotated out of it are read too
    #[arg(required = true, value_name = "CLOG")]
    logs: Vec<PathBuf>,
    /// Report definitions, which run beside the three autostarted reports
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// Run only this report
    #[arg(long, value_name = "NAME")]
    report: Option<String>,
    #[command(flatten)]
    output: OutputFlags,
    /// Run no reports, but close a log that was cut short after its last whole record
    #[arg(long, conflicts_with_all = ["reports", "report"])]
    close: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if arguments.close {
        return arguments.logs.iter().try_for_each(|log| {
            let outcome = if command_log::close(log)? { "is now closed" } else { "was closed" };
            crossmem_svcd::say!("{log:?} {outcome}");
            Ok(())
        });
    }
    let definitions =
        monitor_flags::definitions(arguments.reports.as_deref(), arguments.report.as_deref())?;
    let limit = definitions.input_limit().unwrap_or(u64::MAX);
    let mut monitor = MonitorOptions::default().reports(definitions).start()?;
    let mut log = LogReader::open(&arguments.logs)?;
    let (mut progress, mut records) = (Progress::new(), 0);
    while records < limit
        && let Some(record) = log.next_record()?
    {
        monitor.add_logged(&record);
        records += 1;
        if records % 4096 == 0 {
            progress.show(records, Some(log.progress()));
        }
    }
    drop(progress);
    log.remarks().for_each(|remark| crossmem_svcd::say!("crossmem: {remark}"));
    crossmem_svcd::say!("{records} records read");
    arguments.output.print(&monitor.close()?)
}
