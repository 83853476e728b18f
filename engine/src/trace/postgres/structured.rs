//! csvlog and jsonlog, which have a place for each part of a message.

use serde::Deserialize;

use super::super::cells::Cells;
use super::super::lines::AnyLines;
use super::super::{TraceError, json};
use super::entry::{Entry, Origin, Severity};
use super::time;

/// Later versions add columns after these.
const CSV_COLUMNS: usize = 22;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Message {
    timestamp: String,
    user: String,
    dbname: String,
    pid: u32,
    remote_host: String,
    error_severity: String,
    state_code: String,
    message: String,
    statement: String,
    application_name: String,
}

pub fn is_json(line: &str) -> bool {
    line.starts_with('{')
        && ["\"timestamp\"", "\"error_severity\""].iter().all(|key| line.contains(key))
}

/// If it is a row of csvlog, which a spreadsheet may have saved again.
pub fn csv_delimiter(line: &str) -> Option<u8> {
    let line = line.trim_start_matches('"');
    let after_time = line[time::len_at_start(line.as_bytes())?..].trim_start_matches('"');
    let delimiter = after_time.bytes().next().filter(|byte| b",;\t".contains(byte))?;
    let is_severity = |cell: &str| Severity::named(cell.trim_matches([' ', '"'])).is_some();
    line.split(char::from(delimiter)).skip(11).take(3).any(is_severity).then_some(delimiter)
}

pub fn read_json(
    lines: &mut AnyLines<'_>,
) -> Result<impl Iterator<Item = Entry> + use<>, TraceError> {
    Ok(json::parse::<Message>(lines)?.entries(lines.number(), lines))
}

pub fn read_csv(
    cells: &mut Cells,
    lines: &mut AnyLines<'_>,
) -> Result<impl Iterator<Item = Entry> + use<>, TraceError> {
    let (mut message, line, mut count) = (Message::default(), lines.number(), 0);
    cells.start_row();
    loop {
        count += 1;
        let cell = cells.next(lines, &count)?;
        let text = || cell.text.to_owned();
        match count {
            1 => message.timestamp = text(),
            2 => message.user = text(),
            3 => message.dbname = text(),
            4 => message.pid = cell.text.parse().unwrap_or(0),
            5 => {
                message.remote_host =
                    cell.text.rsplit_once(':').map_or(cell.text, |parts| parts.0).into()
            }
            12 => message.error_severity = text(),
            13 => message.state_code = text(),
            14 => message.message = text(),
            20 => message.statement = text(),
            23 => message.application_name = text(),
            _ => {}
        }
        if cell.ends_row {
            break;
        }
    }
    if count < CSV_COLUMNS {
        let cause =
            format!("the row ends after {count} of at least {CSV_COLUMNS} columns of a csvlog");
        return Err(TraceError::in_line(line, cause));
    }
    Ok(message.entries(line, lines))
}

impl Message {
    /// As the text log has them.
    fn entries(self, line: u64, lines: &mut AnyLines<'_>) -> impl Iterator<Item = Entry> + use<> {
        let severity = Severity::named(&self.error_severity).unwrap_or(Severity::Other);
        let statement = (!self.statement.is_empty()).then(|| Entry {
            origin: Origin { pid: self.pid, ..Origin::default() },
            severity: Severity::Statement,
            sql_state: String::new(),
            text: self.statement,
        });
        let origin = Origin {
            line,
            nanos: time::parse(&self.timestamp, line, &mut lines.notices),
            pid: self.pid,
            user: self.user,
            database: self.dbname,
            application: self.application_name,
            host: self.remote_host,
        };
        let entry = Entry { origin, severity, sql_state: self.state_code, text: self.message };
        std::iter::once(entry).chain(statement)
    }
}
