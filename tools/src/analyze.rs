//! `crossmem analyze`

use std::path::PathBuf;

use anyhow::Result;
use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::record::Command;
use crossmem_engine::report::{Cell, Report};

use crate::feed::Feed;
use crate::input::{Input, TraceFlags};
use crate::monitor_flags;
use crate::output::OutputFlags;

/// They leave `summary-by-file` too, for a trace that has no statements.
const DEFAULT_REPORTS: &str =
    "STOP commands-by-hour,exceptional-response-codes\nSTART top-statements";
/// So that the costliest do not scroll away.
const ROWS_ON_A_TERMINAL: usize = 20;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// PostgreSQL logs, CSV or JSON Lines, plain or in gzip. - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Report definitions, which run beside the three autostarted reports
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// Run only this report [default: top-statements, unless --reports is given]
    #[arg(long, value_name = "NAME")]
    report: Option<String>,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    trace: TraceFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut definitions =
        monitor_flags::definitions(arguments.reports.as_deref(), arguments.report.as_deref())?;
    let chooses = arguments.reports.is_none() && arguments.report.is_none();
    if chooses {
        definitions.add_text(DEFAULT_REPORTS.as_bytes())?;
    }
    let mut left = definitions.input_limit().unwrap_or(u64::MAX);
    let mut monitor = MonitorOptions::default().reports(definitions).start()?;
    let (options, mut feed) = (arguments.trace.options().ignore_other_columns(), Feed::default());
    for path in &arguments.files {
        if left > 0 {
            feed.run(Input::open(path, false)?, &options, None, &mut |command: &Command| {
                monitor.add(&command.as_record());
                left -= 1;
                Ok(left > 0)
            })?;
        }
    }
    crossmem_svcd::say!("{} records read{}", feed.records, feed.remark());
    let mut reports = monitor.close()?;
    if chooses {
        let has_statements = |report: &Report| report.rows().any(|row| row[0] != Cell::from(""));
        let statements = reports.pop().filter(|report| feed.records == 0 || has_statements(report));
        if statements.is_none() {
            crossmem_svcd::say!("no record has a statement in RB, so this is summary-by-file");
        }
        reports = statements.map_or(reports, |report| vec![report]);
    }
    arguments.output.on_a_terminal_at_most(ROWS_ON_A_TERMINAL).print(&reports)
}
