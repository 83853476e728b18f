//! A statement of a log, as a command.

use std::time::Duration;

use super::super::notices::Notices;
use super::super::stray_bytes;
use super::entry::Origin;
use crate::record::{Command, FIXED_LEN, Field, Kind, MAX_LEN, Value};

/// RSP of a statement that failed, before its class of SQLSTATE is added.
const FAILED: u16 = 1000;
const MAX_MESSAGE_LEN: usize = 1024;
const MAX_TEXT_LEN: usize = MAX_LEN - FIXED_LEN - MAX_MESSAGE_LEN;
const CODES: [([u8; 2], &[&str]); 7] = [
    (*b"L3", &["SELECT", "WITH", "VALUES", "TABLE", "FETCH", "SHOW"]),
    (*b"N1", &["INSERT", "COPY"]),
    (*b"A1", &["UPDATE", "MERGE"]),
    (*b"E1", &["DELETE", "TRUNCATE"]),
    (*b"OP", &["BEGIN", "START"]),
    (*b"ET", &["COMMIT", "END"]),
    (*b"BT", &["ROLLBACK", "ABORT"]),
];

#[derive(Debug, Default)]
pub struct Statement {
    /// Its time is that of the start.
    pub origin: Origin,
    pub text: String,
    /// Whether the log has only its duration.
    pub is_bare: bool,
    /// In nanoseconds: executing it, and parsing and binding it before.
    pub duration: Option<u64>,
    pub preparation: Option<u64>,
    /// SQLSTATE, if the log tells it, and the message.
    pub failure: Option<(String, String)>,
}

impl Statement {
    pub fn describe(&self, command: &mut Command, notices: &mut Notices) {
        let Origin { line, nanos, pid, user, database, application, host } = &self.origin;
        command.clear();
        let verb =
            self.text.split(|letter: char| !letter.is_ascii_alphabetic()).find(|w| !w.is_empty());
        let has_verb =
            |verbs: &[&str]| verbs.iter().any(|one| one.eq_ignore_ascii_case(verb.unwrap_or("")));
        command.set_code(CODES.iter().find(|code| has_verb(code.1)).map_or(*b"C1", |code| code.0));
        let (state, message) =
            self.failure.as_ref().map_or(("", ""), |failure| (&failure.0, &failure.1));
        if self.failure.is_some() {
            let class = state.get(..2).and_then(|class| class.parse().ok());
            command.set_response(FAILED + class.unwrap_or(0), 0);
        }
        let duration =
            |nanos: Option<u64>| nanos.map(|nanos| Value::Duration(Duration::from_nanos(nanos)));
        let start = nanos.map(|start| start.saturating_sub(self.preparation.unwrap_or(0)));
        for (field, value) in [
            (Field::ProcessingTime, duration(self.duration)),
            (Field::QueueTime, duration(self.preparation)),
            (Field::StartTime, start.map(|start| Kind::Time.value_of(start))),
            (Field::UserNumber, Some(Value::Number((*pid).into()))),
        ] {
            value.into_iter().for_each(|value| set(command, field, value));
        }
        for (field, text, most) in [
            (Field::UserId, user.as_str(), 32),
            (Field::FileName, database, 32),
            (Field::JobName, application, 16),
            (Field::Account, host, 16),
            (Field::CommandId, state, 8),
            (Field::RecordBuffer, &self.text, MAX_TEXT_LEN),
            (Field::ValueBuffer, message, MAX_MESSAGE_LEN),
        ] {
            let len =
                (0..=most.min(text.len())).rfind(|&len| text.is_char_boundary(len)).unwrap_or(0);
            if len < text.len() && field != Field::ValueBuffer {
                notices.once(field.name(), *line, format_args!("{field} is cut at {most} bytes"));
            }
            set(command, field, Value::Text(&stray_bytes::restore(&text.as_bytes()[..len])));
        }
    }
}

fn set(command: &mut Command, field: Field, value: Value<'_>) {
    command.set(field, value).expect("each value is made to fit");
}
