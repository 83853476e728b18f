//! The flags of whatever runs reports: a hub, or a nucleus with its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use crossmem_engine::command_log::CommandLogOptions;
use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::record::Buffer;
use crossmem_engine::report::Definitions;

const BUFFERS: [(char, Buffer); 6] = [
    ('F', Buffer::Format),
    ('R', Buffer::Record),
    ('S', Buffer::Search),
    ('V', Buffer::Value),
    ('I', Buffer::Isn),
    ('M', Buffer::Multifetch),
];

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reports, history and the command log")]
pub struct MonitorFlags {
    /// Report definitions, which start beside the three autostarted reports
    #[arg(long, value_name = "FILE")]
    reports: Option<PathBuf>,
    /// Keep the summaries' history in this SQLite file
    #[arg(long, value_name = "FILE")]
    repository: Option<PathBuf>,
    /// Where history goes while the repository cannot be written [default: its name and .alt]
    #[arg(long, value_name = "FILE", requires = "repository")]
    alternate: Option<PathBuf>,
    /// How often history is stored
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u32).range(1..=86_400))]
    interval: u32,
    /// Write every record to this command log
    #[arg(long, value_name = "FILE")]
    pub clog: Option<PathBuf>,
    /// Rotate through so many logs, from 2 to 8. With 0, one log grows
    #[arg(long, value_name = "N", default_value_t = 0)]
    nclog: u8,
    /// The size at which a log is rotated
    #[arg(long, value_name = "BYTES", default_value_t = 256 << 20, value_parser = value_parser!(u64).range(4096..))]
    clog_size: u64,
    /// The buffers to log, out of FRSVIM, or - for none
    #[arg(long, value_name = "LETTERS", default_value = "FRSVIM", allow_hyphen_values = true, value_parser = buffer_letters)]
    clog_buffers: String,
    /// Where the log cuts each buffer [default: nowhere]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u32).range(368..))]
    clogbmax: Option<u32>,
    /// Where the log cuts each record [default: nowhere]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u32).range(368..))]
    clogmax: Option<u32>,
}

fn buffer_letters(text: &str) -> Result<String, &'static str> {
    let letters = text.to_ascii_uppercase();
    let is_sound = letters.chars().all(|letter| "FRSVIM-".contains(letter));
    is_sound.then_some(letters).ok_or("expected letters out of FRSVIM, or -")
}

/// The supplied reports, and those of `file`. If `only` names one, no other starts.
pub fn definitions(file: Option<&Path>, only: Option<&str>) -> Result<Definitions> {
    let mut definitions = Definitions::supplied();
    file.into_iter().try_for_each(|file| definitions.add_file(file))?;
    only.into_iter().try_for_each(|name| definitions.start_only(name))?;
    Ok(definitions)
}

impl MonitorFlags {
    pub fn asks_for_reports(&self) -> bool {
        self.reports.is_some() || self.repository.is_some()
    }

    pub fn definitions(&self, only: Option<&str>) -> Result<Definitions> {
        definitions(self.reports.as_deref(), only)
    }

    pub fn options(&self, definitions: Definitions) -> Result<MonitorOptions> {
        let log = self.clog.iter().map(|path| {
            let buffers = BUFFERS.iter().filter(|buffer| self.clog_buffers.contains(buffer.0));
            CommandLogOptions::new(path)
                .rotate(self.nclog, self.clog_size)
                .buffers(buffers.map(|buffer| buffer.1))
                .max_buffer(self.clogbmax.unwrap_or(u32::MAX) as usize)
                .max_record(self.clogmax.unwrap_or(u32::MAX) as usize)
        });
        let interval = Duration::from_secs(self.interval.into());
        let options = MonitorOptions::default().reports(definitions).interval(interval);
        let options = self.repository.iter().fold(options, MonitorOptions::repository);
        let options = self.alternate.iter().fold(options, MonitorOptions::alternate);
        let options = log.fold(options, MonitorOptions::command_log);
        Ok(options.check().map(|()| options)?)
    }
}
