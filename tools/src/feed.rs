//! Gives each row of some traces to whatever takes commands, and tells the user how that goes.

use std::cell::Cell;
use std::io::PipeReader;

use anyhow::{Context, Result, bail};
use crossmem_engine::record::Command;
use crossmem_engine::trace::{TraceOptions, TraceReader};

use crate::input::{ENDED, Input};
use crate::progress::Progress;

#[derive(Default)]
pub struct Feed {
    pub records: u64,
    skipped: u64,
    /// So that a notice that holds for many files comes once.
    told: Vec<String>,
}

impl Feed {
    /// `take` gives false if it wants no more. The input ends early once `end` can be read.
    pub fn run(
        &mut self,
        mut input: Input,
        options: &TraceOptions,
        end: Option<&PipeReader>,
        take: &mut dyn FnMut(&Command) -> Result<bool>,
    ) -> Result<()> {
        let (name, len, bytes) = (input.name.clone(), input.len, Cell::new(0));
        let (mut progress, mut shown_at) = ((!input.is_terminal()).then(Progress::new), 0);
        let mut trace = TraceReader::with_options(input.reader(end, &bytes), options);
        let outcome = loop {
            let goes_on = match trace.next_command() {
                Ok(Some(command)) => {
                    self.records += 1;
                    take(command).with_context(|| format!("line {}", trace.line()))
                }
                Ok(None) => Ok(false),
                Err(error) if error.io_error_kind() != Some(ENDED) => Err(error.into()),
                // A stream has no end of its own, so a signal is its normal end.
                Err(_) => Self::interrupt(len.is_some()),
            };
            while let Some(notice) = trace.take_notice() {
                if !self.told.contains(&notice) {
                    progress.iter_mut().for_each(Progress::clear);
                    crossmem_svcd::say!("crossmem: {name}: {notice}");
                    self.told.push(notice);
                }
            }
            if !matches!(goes_on, Ok(true)) {
                break goes_on;
            }
            if let Some(progress) = &mut progress
                && std::mem::replace(&mut shown_at, bytes.get()) != shown_at
            {
                progress.show(self.records, len.map(|len| (shown_at, len)));
            }
        };
        self.skipped += trace.skipped();
        outcome.map(drop).context(name)
    }

    fn interrupt(has_end: bool) -> Result<bool> {
        if has_end {
            bail!("interrupted before the end of the trace");
        }
        Ok(false)
    }

    /// To follow a count of records.
    pub fn remark(&self) -> String {
        if self.skipped == 0 {
            String::new()
        } else {
            format!("; {} bad rows skipped", self.skipped)
        }
    }
}
