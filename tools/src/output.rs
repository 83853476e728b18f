//! Prints reports.

use std::io::{IsTerminal, Write};

use anyhow::Result;
use crossmem_engine::report::{Format, Report};

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct OutputFlags {
    /// table, csv or json
    #[arg(long, default_value = "table")]
    format: Format,
    /// Show only the first N rows of a report, or all with 0
    #[arg(long, value_name = "N")]
    top: Option<usize>,
}

/// That of standard output, if it is a terminal.
fn terminal_width() -> Option<usize> {
    const USUAL: usize = 80;
    #[cfg(feature = "top")]
    if let Some((width, _)) = terminal_size::terminal_size_of(std::io::stdout()) {
        return Some(width.0.into());
    }
    let guessed = || std::env::var("COLUMNS").ok()?.parse().ok();
    std::io::stdout().is_terminal().then(|| guessed().unwrap_or(USUAL))
}

impl OutputFlags {
    /// For a table, unless the flags say otherwise.
    pub fn on_a_terminal_at_most(self, rows: usize) -> Self {
        let is_shown = self.format == Format::Table && std::io::stdout().is_terminal();
        Self { top: self.top.or(is_shown.then_some(rows)), ..self }
    }

    fn most_rows(&self) -> usize {
        self.top.filter(|&rows| rows > 0).unwrap_or(usize::MAX)
    }

    /// Several reports come under their names.
    pub fn print(&self, reports: &[Report]) -> Result<()> {
        let shown =
            Vec::from_iter(reports.iter().map(|report| report.excerpt(0, self.most_rows())));
        let shown = Vec::from_iter(shown.into_iter().flat_map(|report| self.fitted(report)));
        let mut text = Vec::new();
        if reports.len() == 1 {
            self.render(&shown, &mut text)?;
        } else {
            Report::write_all_to(&shown, &mut text, self.format)?;
        }
        write(&text)?;
        for report in reports {
            let (name, kept) = (report.name().escape_debug(), report.rows().len());
            if report.omitted() > 0 {
                let omitted = report.omitted();
                crossmem_svcd::say!(
                    "{name} has room for {kept} rows; {omitted} more records are left out"
                );
            }
            if kept > self.most_rows() {
                crossmem_svcd::say!("{name} has {kept} rows in all, which --top 0 shows");
            }
        }
        Ok(())
    }

    /// One report, of which only a page is in memory at a time. In a table, each has a header.
    #[cfg(feature = "sqlite")]
    pub fn print_pages(
        &self,
        pages: impl Iterator<Item = crossmem_engine::Result<Report>>,
    ) -> Result<()> {
        let (mut left, mut end) = (self.most_rows(), Vec::new());
        for (index, page) in pages.enumerate() {
            let page = page?.excerpt(0, left);
            if index > 0 && page.rows().len() == 0 {
                break;
            }
            left -= page.rows().len();
            let mut text = Vec::new();
            self.render(&self.fitted(page), &mut text)?;
            let after_first_line = text.iter().position(|&byte| byte == b'\n').unwrap_or(0) + 1;
            let (start, joint): (_, &[u8]) = match self.format {
                _ if index == 0 => (0, b""),
                Format::Json => (after_first_line, b",\n"),
                Format::Csv => (after_first_line, b""),
                _ => (0, b"\n"),
            };
            // The array is closed only after the last page.
            let closing = if self.format == Format::Json { "\n]\n".len() } else { 0 };
            end = text.split_off(text.len() - closing);
            write(&[joint, &text[start..]].concat())?;
        }
        write(&end)
    }

    fn fitted(&self, report: Report) -> Vec<Report> {
        match terminal_width().filter(|_| self.format == Format::Table) {
            Some(width) => report.fit(width),
            None => vec![report],
        }
    }

    fn render(&self, parts: &[Report], text: &mut Vec<u8>) -> Result<()> {
        for (index, part) in parts.iter().enumerate() {
            text.extend((index > 0).then_some(b'\n'));
            part.write_to(&mut *text, self.format)?;
        }
        Ok(())
    }
}

fn write(text: &[u8]) -> Result<()> {
    if !std::io::stdout().is_terminal() {
        return Ok(std::io::stdout().write_all(text)?);
    }
    // CSV and JSON keep users' text as it is, which a terminal might obey.
    let commands = |letter: char| letter.is_control() && letter != '\n';
    let text = String::from_utf8_lossy(text).replace(commands, "\u{fffd}");
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
