//! The repository's schema, and an interval's way in and out of it.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::{Type, Value as Sql};
use rusqlite::{Connection, ErrorCode, OpenFlags, Row as SqlRow, TransactionBehavior, params};
use serde_json::Value as Json;

use crate::record::{Field, Kind};
use crate::report::{Definition, Interval, Key, Measure, Row, Totals};
use crate::source::Source;
use crate::{Error, printable};

const APPLICATION: i32 = i32::from_be_bytes(*b"XMRH");
const VERSION: i32 = 1;

const SCHEMA: &str = "
CREATE TABLE reports (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    definition TEXT NOT NULL UNIQUE,
    last_started INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE intervals (
    id INTEGER PRIMARY KEY,
    report INTEGER NOT NULL REFERENCES reports,
    hub INTEGER NOT NULL,
    began TEXT NOT NULL,
    ended TEXT NOT NULL,
    first_start,
    last_end
);
CREATE INDEX intervals_by_report ON intervals (report, began);
CREATE TABLE totals (
    interval INTEGER NOT NULL REFERENCES intervals ON DELETE CASCADE,
    keys TEXT,
    field TEXT NOT NULL,
    commands INTEGER NOT NULL,
    sum NOT NULL,
    minimum NOT NULL,
    maximum NOT NULL,
    histogram TEXT
);
CREATE INDEX totals_by_interval ON totals (interval);
CREATE TABLE replayed (id TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE VIEW history AS
    SELECT name AS report, hub, began, ended, keys, field, commands, sum, minimum, maximum
    FROM totals
    JOIN intervals ON intervals.id = totals.interval
    JOIN reports ON reports.id = intervals.report;
";

#[derive(Debug)]
pub enum Failure {
    /// The file holds something else, and must be left alone.
    Foreign(String),
    Sql(rusqlite::Error),
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase) => {
                Self::Foreign("it is not a crossmem repository".into())
            }
            _ => Self::Sql(error),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Foreign(format!("it holds a definition that cannot be read: {error}"))
    }
}

impl Failure {
    pub fn is(&self, code: ErrorCode) -> bool {
        matches!(self, Self::Sql(error) if error.sqlite_error_code() == Some(code))
    }

    pub fn at(self, path: &Path) -> Error {
        let cause = match self {
            Self::Foreign(cause) => cause,
            Self::Sql(error) => error.to_string(),
        };
        Error::failed(printable::escape(&format!("repository {}: {cause}", path.display())))
    }
}

pub type Outcome<T> = Result<T, Failure>;

/// Only a monitor `creates` one.
pub fn open(path: &Path, creates: bool, patience: Duration) -> Outcome<Connection> {
    let create = if creates { OpenFlags::SQLITE_OPEN_CREATE } else { OpenFlags::empty() };
    // Absolute, so that no name is taken for a URI or for `:memory:`.
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let mut connection =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | create)?;
    connection.busy_timeout(patience)?;
    connection.pragma_update(None, "foreign_keys", true)?;
    let identity = |connection: &Connection| {
        let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                     FROM pragma_application_id, pragma_user_version";
        connection.query_row(query, [], |row| <(i32, i32, i32)>::try_from(row))
    };
    if creates && identity(&connection)? == (0, 0, 0) {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if identity(&transaction)? == (0, 0, 0) {
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "application_id", APPLICATION)?;
            transaction.pragma_update(None, "user_version", VERSION)?;
        }
        transaction.commit()?;
    }
    match identity(&connection)? {
        (APPLICATION, VERSION, _) => Ok(connection),
        (APPLICATION, version, _) => Err(Failure::Foreign(format!(
            "it has version {version}, but this program reads version {VERSION}"
        ))),
        _ => Err(Failure::Foreign("it is not a crossmem repository".into())),
    }
}

/// Each with its ID, the one that was last started at the end.
pub fn definitions(connection: &Connection) -> Outcome<Vec<(i64, Definition)>> {
    let mut query =
        connection.prepare("SELECT id, definition FROM reports ORDER BY last_started, id")?;
    let rows = query.query_map([], |row| <(i64, String)>::try_from(row))?;
    rows.map(|row| {
        row.map_err(Failure::from).and_then(|(id, text)| Ok((id, Definition::parse(&text)?)))
    })
    .collect()
}

/// Gives its ID.
pub fn store_definition(connection: &Connection, definition: &Definition) -> Outcome<i64> {
    let insert = "INSERT INTO reports (name, definition) VALUES (?1, ?2)
                  ON CONFLICT DO UPDATE SET name = ?1 RETURNING id";
    Ok(connection.query_row(insert, [&definition.name, &definition.text], |row| row.get(0))?)
}

pub fn store(connection: &Connection, interval: &Interval) -> Outcome<()> {
    let Interval { hub, began, ended, totals, .. } = interval;
    let definition = Definition::parse(&interval.definition)?;
    let report = store_definition(connection, &definition)?;
    let (first, last) = totals.span.map(|(first, last)| (exact(first), exact(last))).unzip();
    connection.execute(
        "INSERT INTO intervals (report, hub, began, ended, first_start, last_end) VALUES (?, ?, ?, ?, ?, ?)",
        params![report, hub, timestamp(*began), timestamp(*ended), first, last],
    )?;
    let id = connection.last_insert_rowid();
    let mut insert =
        connection.prepare_cached("INSERT INTO totals VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
    let measures = definition.measures();
    for (keys, row) in totals.iter() {
        let keys = keys.map(|keys| keys_to_json(keys, &definition.shown));
        let count = Measure::of_commands(row.commands);
        let names = measures.iter().map(|measure| measure.0.name());
        for (field, measure) in
            [(Field::Commands.name(), &count)].into_iter().chain(names.zip(&row.measures))
        {
            let Some(commands) = row.commands.checked_sub(measure.absent).filter(|&left| left > 0)
            else {
                continue;
            };
            let histogram =
                measure.spread.as_ref().and_then(|spread| serde_json::to_string(spread).ok());
            let [commands, minimum, maximum] =
                [commands, measure.minimum, measure.maximum].map(exact);
            insert.execute(params![
                id,
                keys,
                field,
                commands,
                exact(measure.sum),
                minimum,
                maximum,
                histogram
            ])?;
        }
    }
    Ok(())
}

/// Adds one interval to `totals`.
pub fn load(
    connection: &Connection,
    id: i64,
    definition: &Definition,
    totals: &mut Totals,
) -> Outcome<()> {
    let span = "SELECT first_start, last_end FROM intervals WHERE id = ? AND first_start NOT NULL";
    for span in connection
        .prepare_cached(span)?
        .query_map([id], |row| Ok((integer(row, 0)?, integer(row, 1)?)))?
    {
        totals.widen(Some(span?));
    }
    // Each key's COMMANDS comes first, and then the fields that any of its records had.
    let query = "SELECT keys, field, commands, sum, minimum, maximum, histogram FROM totals
                 WHERE interval = ? ORDER BY rowid";
    let mut query = connection.prepare_cached(query)?;
    let mut rows = query.query([id])?;
    let measures = definition.measures();
    let damaged = || Failure::Foreign(format!("the totals of interval {id} are damaged"));
    let mut read: Vec<(Option<String>, Row)> = Vec::new();
    while let Some(stored) = rows.next()? {
        let (keys, field): (Option<String>, String) = (stored.get(0)?, stored.get(1)?);
        let commands: u64 = integer(stored, 2)?;
        if field == Field::Commands.name() {
            let absent =
                |&(_, ranks): &(_, bool)| Measure { absent: commands, ..Measure::new(ranks) };
            read.push((keys, Row { commands, measures: measures.iter().map(absent).collect() }));
            continue;
        }
        let index = measures.iter().position(|measure| measure.0.name() == field);
        let (index, (_, row)) =
            index.zip(read.last_mut().filter(|last| last.0 == keys)).ok_or_else(damaged)?;
        let spread = stored.get::<_, Option<String>>(6)?.map(|text| serde_json::from_str(&text));
        row.measures[index] = Measure {
            sum: integer(stored, 3)?,
            minimum: integer(stored, 4)?,
            maximum: integer(stored, 5)?,
            spread: spread.transpose().map_err(|_| damaged())?,
            absent: row.commands.saturating_sub(commands),
        };
    }
    for (keys, row) in read {
        let keys = keys.map(|keys| keys_from_json(&keys, &definition.shown).ok_or_else(damaged));
        totals.row(keys.transpose()?).merge(row.commands, &row.measures);
    }
    Ok(())
}

/// Text that sorts as the time does, and that SQLite's date functions read.
pub fn timestamp(seconds: u64) -> String {
    let seconds = seconds.try_into().unwrap_or(i64::MAX);
    format!("{:.0}", jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX))
}

/// An integer that is beyond SQLite's is kept as text.
fn exact(integer: impl Into<u128>) -> Sql {
    let integer = integer.into();
    integer.try_into().map_or_else(|_| Sql::Text(integer.to_string()), Sql::Integer)
}

fn integer<T: TryFrom<u128>>(row: &SqlRow<'_>, index: usize) -> rusqlite::Result<T> {
    let wide: Option<u128> = match row.get(index)? {
        Sql::Integer(integer) => integer.try_into().ok(),
        Sql::Text(digits) => digits.parse().ok(),
        _ => None,
    };
    let refusal =
        || rusqlite::Error::FromSqlConversionFailure(index, Type::Integer, "not a count".into());
    wide.and_then(|wide| wide.try_into().ok()).ok_or_else(refusal)
}

fn keys_to_json(keys: &[Key], shown: &[Source]) -> String {
    let entry = |(key, source): (&Key, &Source)| {
        let value = match (key, source.kind()) {
            (Key::Integer(nanos), kind @ (Kind::Time | Kind::Date)) => {
                kind.value_of(*nanos).to_string().into()
            }
            _ => serde_json::json!(key),
        };
        (source.name().to_owned(), value)
    };
    Json::Object(keys.iter().zip(shown).map(entry).collect()).to_string()
}

fn keys_from_json(text: &str, shown: &[Source]) -> Option<Vec<Key>> {
    let object: Json = serde_json::from_str(text).ok()?;
    let key = |source: &Source| {
        let value = object.get(source.name())?;
        match source {
            _ if source.kind() == Kind::Text => value.as_str().map(|text| Key::Text(text.into())),
            _ if value.is_string() => source
                .written_like()
                .parse_value(value.as_str()?)
                .ok()?
                .to_integer()
                .map(Key::Integer),
            _ => value.as_u64().map(Key::Integer),
        }
    };
    shown.iter().map(key).collect()
}
