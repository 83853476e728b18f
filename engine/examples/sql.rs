//! A real nucleus: it serves SQL on SQLite to other processes, and logs each statement.
//!
//! ```text
//! sql serve 1 shop.db --hub 202
//! sql run 1 --user ann --transaction ORDER 'SELECT count(*) FROM sqlite_schema'
//! ```

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Parser;
use crossmem::{Client, Error, Force, Size, Target};
use crossmem_engine::nucleus::{End, Nucleus};
use crossmem_engine::record::{Buffer, Command, Field, Value};
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

const REPLY_BYTES: usize = 32 * 1024;
const LONGEST_STATEMENT: Duration = Duration::from_secs(10);

#[derive(Parser)]
pub(crate) enum Arguments {
    /// Serve a database under this DBID
    Serve {
        dbid: u16,
        database: PathBuf,
        #[arg(long)]
        hub: u16,
    },
    /// Run statements, each as one call, and print their rows as JSON
    Run {
        dbid: u16,
        #[arg(required = true)]
        statements: Vec<String>,
        /// TPUSERID
        #[arg(long, default_value = "")]
        user: String,
        /// TPTRANNM
        #[arg(long, default_value = "")]
        transaction: String,
    },
}

/// A caller says who it acts for. Its user, group and process come from the kernel.
#[derive(Deserialize, Serialize)]
struct Call {
    sql: String,
    user: String,
    transaction: String,
    begins_transaction: bool,
    sent: SystemTime,
}

#[derive(Default, Deserialize, Serialize)]
struct Answer {
    response: u16,
    /// SQLite's extended result code.
    subcode: u16,
    message: String,
    rows: Vec<Vec<Json>>,
}

fn main() -> Result<()> {
    run(Arguments::parse())
}

pub(crate) fn run(arguments: Arguments) -> Result<()> {
    match arguments {
        Arguments::Serve { dbid, database, hub } => serve(dbid, &database, hub),
        Arguments::Run { dbid, statements, user, transaction } => {
            let client = Client::options(dbid).job("sql").connect()?;
            statements.into_iter().enumerate().try_for_each(|(index, sql)| {
                let (user, transaction, sent) =
                    (user.clone(), transaction.clone(), SystemTime::now());
                ask(&client, &Call { sql, user, transaction, begins_transaction: index == 0, sent })
            })
        }
    }
}

fn ask(client: &Client, call: &Call) -> Result<()> {
    let request = serde_json::to_vec(call)?;
    let mut loan = client.loan(Size::new(request.len()).with_reply(REPLY_BYTES))?;
    loan.copy_from_slice(&request);
    let answer: Answer = serde_json::from_slice(&loan.call()?.wait()?)?;
    if answer.response != 0 {
        bail!("response {}: {}", answer.response, answer.message.escape_debug());
    }
    answer.rows.into_iter().for_each(|row| println!("{}", Json::from(row)));
    Ok(())
}

fn serve(dbid: u16, path: &Path, hub: u16) -> Result<()> {
    let signals = crossmem_svcd::cli::block_end_signals()?;
    let mut database = Database::open(path).with_context(|| format!("cannot open {path:?}"))?;
    let target = Target::options(dbid).job("sql").force(Force::Stale).register()?;
    let (on_signal, on_order) = (target.stopper(), target.stopper());
    std::thread::spawn(move || signals.wait().map(|_| on_signal.stop()));

    let on_end =
        move |end| if end == End::Cancelled { std::process::exit(253) } else { on_order.stop() };
    let mut nucleus = Nucleus::options(dbid).hub(hub).own_entry(true).on_end(on_end).start()?;
    let (mut desk, mut command) = (nucleus.desk(), Command::new());
    loop {
        let request = match target.receive() {
            Err(Error::Stopped) => return Ok(()),
            request => request?,
        };
        let Some(request) = desk.serve(request) else { continue };
        command.clear();
        command.set_caller(&request.sender());
        // A copy, which the caller cannot change while it is parsed.
        let text = request.to_vec();
        let call = serde_json::from_slice(&text).map_err(anyhow::Error::from);
        let answer = match call.and_then(|call| describe(&call, &mut command).map(|()| call)) {
            Ok(call) => database.run(&call, &mut command)?,
            Err(error) => Answer { response: 22, message: error.to_string(), ..Answer::default() },
        };
        let refusal = request.reply(&serde_json::to_vec(&answer)?).err();
        command.set_response(
            refusal.and_then(|error| error.response()).unwrap_or(answer.response),
            answer.subcode,
        );
        nucleus.log(&command);
    }
}

/// The caller's TP fields, and its statement.
fn describe(call: &Call, command: &mut Command) -> Result<()> {
    command
        .set_user_id(&call.user)?
        .set(Field::TransactionName, Value::Text(call.transaction.as_bytes()))?
        .set(Field::TransactionCount, Value::Number(call.begins_transaction.into()))?
        .set_buffer(Buffer::Record, call.sql.as_bytes())?;
    Ok(())
}

/// The command code and the table of the statement that is being prepared.
type Subject = Arc<Mutex<Option<([u8; 2], String)>>>;

struct Database {
    connection: Connection,
    subject: Subject,
    file_numbers: HashMap<String, u32>,
}

impl Database {
    fn open(path: &Path) -> Result<Self> {
        let (mut connection, subject) = (Connection::open(path)?, Subject::default());
        connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, REPLY_BYTES as i32)?;
        let noted = Arc::clone(&subject);
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            let (code, table) = match context.action {
                AuthAction::Read { table_name, .. } => (*b"L3", table_name),
                AuthAction::Insert { table_name } => (*b"N1", table_name),
                AuthAction::Update { table_name, .. } => (*b"A1", table_name),
                AuthAction::Delete { table_name } => (*b"E1", table_name),
                // All callers share one connection, and are served one database.
                AuthAction::Transaction { .. }
                | AuthAction::Savepoint { .. }
                | AuthAction::Attach { .. } => {
                    return Authorization::Deny;
                }
                _ => return Authorization::Allow,
            };
            noted.lock().expect("no holder panics").get_or_insert_with(|| (code, table.into()));
            Authorization::Allow
        }))?;
        Ok(Self { connection, subject, file_numbers: HashMap::new() })
    }

    fn run(&mut self, call: &Call, command: &mut Command) -> Result<Answer> {
        let queued = call.sent.elapsed().unwrap_or(Duration::ZERO);
        let outcome = command.time(|| self.query(&call.sql));
        let (code, table) = self
            .subject
            .lock()
            .expect("no holder panics")
            .take()
            .unwrap_or((*b"S1", String::new()));
        let next = self.file_numbers.len() as u32 + 1;
        let file = if table.is_empty() {
            0
        } else {
            *self.file_numbers.entry(table.clone()).or_insert(next)
        };
        command.set_code(code).set_file(file).set_queue_time(queued);
        command.set(Field::FileName, Value::Text(&table.as_bytes()[..table.len().min(32)]))?;
        command.set_start_time(SystemTime::now().min(call.sent).max(SystemTime::UNIX_EPOCH))?;
        Ok(match outcome {
            Ok(rows) => {
                command.set(Field::IsnQuantity, Value::Number(rows.len() as u64))?;
                Answer { rows, ..Answer::default() }
            }
            Err(error) => Answer {
                response: if error.sqlite_error_code() == Some(ErrorCode::ConstraintViolation) {
                    198
                } else {
                    22
                },
                subcode: error.sqlite_error().map_or(0, |error| error.extended_code.get() as u16),
                message: error.to_string(),
                rows: Vec::new(),
            },
        })
    }

    fn query(&mut self, sql: &str) -> rusqlite::Result<Vec<Vec<Json>>> {
        let started = Instant::now();
        self.connection
            .progress_handler(100_000, Some(move || started.elapsed() > LONGEST_STATEMENT))?;
        let mut statement = self.connection.prepare(sql)?;
        let columns = statement.column_count();
        let json = |value: ValueRef<'_>| match value {
            ValueRef::Null => Json::Null,
            ValueRef::Integer(integer) => integer.into(),
            ValueRef::Real(real) => real.into(),
            ValueRef::Text(text) => String::from_utf8_lossy(text).into(),
            ValueRef::Blob(bytes) => bytes.into(),
        };
        let rows = statement.query_map([], |row| {
            (0..columns).map(|index| row.get_ref(index).map(json)).collect()
        })?;
        // Up to one row more than a reply holds, so that the caller gets response 53.
        let mut bytes = 0;
        let has_room = |row: &rusqlite::Result<Vec<Json>>| {
            let more = row.iter().flatten().map(|value| value.to_string().len()).sum::<usize>();
            let before = bytes;
            bytes += more;
            before <= REPLY_BYTES
        };
        rows.take_while(has_room).collect()
    }
}
