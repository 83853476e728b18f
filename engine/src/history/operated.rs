//! What operators have done to reports, kept for a monitor's next start.

use rusqlite::{Connection, params};

use super::repository::{self, Outcome};
use crate::report::{Change, Definition, Memory};

/// Made when it is first needed. No reader of the totals depends on it.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS operated (
    monitor TEXT NOT NULL,
    report TEXT NOT NULL,
    state TEXT NOT NULL,
    definition TEXT,
    PRIMARY KEY (monitor, report)
)";

pub fn note(connection: &Connection, owner: &str, change: &Change) -> Outcome<()> {
    let (name, state, definition) = match change {
        Change::Runs(definition) => {
            let update = "UPDATE reports SET last_started = (SELECT max(last_started) + 1 FROM reports) WHERE id = ?";
            let id = repository::store_definition(connection, definition)?;
            return Ok(connection.execute(update, [id]).map(drop)?);
        }
        Change::Started { name, definition } => (name, "running", definition.as_deref()),
        Change::Stopped(name) => (name, "stopped", None),
        Change::Deleted(name) => (name, "deleted", None),
    };
    let upsert = "INSERT INTO operated VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE
                  SET state = ?3, definition = iif(?3 = 'deleted', NULL, coalesce(?4, definition))";
    connection.execute_batch(SCHEMA)?;
    Ok(connection.execute(upsert, params![owner, name, state, definition]).map(drop)?)
}

pub fn recall(connection: &Connection, owner: &str) -> Outcome<Memory> {
    let definitions = repository::definitions(connection)?.into_iter().map(|stored| stored.1);
    let mut memory = Memory { definitions: definitions.collect(), ..Memory::default() };
    if !connection.table_exists(None, "operated")? {
        return Ok(memory);
    }
    let query = "SELECT report, state, definition FROM operated WHERE monitor = ? ORDER BY rowid";
    for row in connection.prepare(query)?.query_map([owner], |row| row.try_into())? {
        let (name, state, text): (String, String, Option<String>) = row?;
        if state == "deleted" {
            memory.deleted.push(name);
        } else {
            let own = text.as_deref().map(Definition::parse).transpose()?;
            memory.operated.push((name, state == "running", own));
        }
    }
    Ok(memory)
}
