//! The text log. A line is `log_line_prefix`, a severity and a message, whose further lines begin
//! with a tab. What the prefix holds is told from its looks.

use super::super::lines::AnyLines;
use super::entry::{Entry, Origin, Severity};
use super::time;
use crate::record::MAX_LEN;
use crate::record::text::number::parse_scaled;

const SUCCESS: &str = "00000";
/// The classes of SQLSTATE that an error can have.
const ERROR_CLASSES: &str = "03 08 09 0A 0B 0F 0L 0P 0Z 10 20 21 22 23 24 25 26 27 28 2B 2D 2F 34 38 \
    39 3B 3D 3F 40 42 44 53 54 55 57 58 72 F0 HV P0 XX";

#[derive(Default)]
pub struct Stderr {
    /// It may have further lines.
    open: Option<Entry>,
    has_plain_messages: bool,
    /// By how many numbers a prefix has, which of them is the process.
    pid_places: [Option<usize>; 8],
    /// What stands before and after SQLSTATE in the prefix, once that has been seen.
    around_state: Option<[Option<char>; 2]>,
}

pub fn is_entry(line: &str) -> bool {
    // A row of CSV could quote a log.
    let is_outside_quotes = |prefix: &str| prefix.matches('"').count().is_multiple_of(2);
    !line.starts_with(['{', '\t']) && split(line).is_some_and(|parts| is_outside_quotes(parts.0))
}

/// The prefix, the severity and the message.
fn split(line: &str) -> Option<(&str, Severity, &str)> {
    line.match_indices(":  ").take(4).find_map(|(at, mark)| {
        let prefix = line[..at].trim_end_matches(|letter: char| letter.is_ascii_uppercase());
        // The prefix may end in a capital.
        let named = |start| Some((&line[..start], Severity::named(&line[start..at])?));
        let (prefix, severity) = (prefix.len()..at).find_map(named)?;
        Some((prefix, severity, &line[at + mark.len()..]))
    })
}

impl Stderr {
    /// Takes the current line, and gives the entry that it shows to be whole.
    pub fn read(&mut self, lines: &mut AnyLines<'_>) -> Option<Entry> {
        let (number, (line, notices)) = (lines.number(), lines.current_and_notices());
        let line = line.trim_end_matches('\n');
        if let Some(more) = line.strip_prefix('\t') {
            if let Some(entry) = self.open.as_mut().filter(|entry| entry.text.len() <= 2 * MAX_LEN)
            {
                entry.text.extend(["\n", more]);
            }
            return None;
        }
        let Some((prefix, severity, text)) = split(line) else {
            if !line.trim().is_empty() {
                notices.once("foreign", number, super::FOREIGN_LINES);
            }
            return self.finish();
        };
        if severity == Severity::Other {
            return self.finish();
        }
        let stamp = (0..prefix.len())
            .find_map(|at| Some(at..at + time::len_at_start(&prefix.as_bytes()[at..])?));
        let nanos = stamp.clone().and_then(|stamp| time::parse(&prefix[stamp], number, notices));
        let rest = stamp
            .map_or(prefix.into(), |at| format!("{} {}", &prefix[..at.start], &prefix[at.end..]));
        let pid = pid_of_session(&rest).or_else(|| self.pid(&rest, severity)).unwrap_or(0);
        let origin =
            Origin { line: number, pid, nanos: nanos.or_else(|| epoch(&rest)), ..origin(&rest) };
        // With log_error_verbosity = verbose, the message begins with it.
        let verbose = text.split_once(": ").filter(|(state, _)| is_state(state));
        let (state, text) =
            verbose.unwrap_or_else(|| (self.state(&rest, severity, origin.pid), text));
        self.open.replace(Entry { origin, severity, sql_state: state.into(), text: text.into() })
    }

    pub fn finish(&mut self) -> Option<Entry> {
        self.open.take()
    }

    /// Its place among the numbers is learnt from the first plain message that has as many: it is
    /// the first that is not SQLSTATE, nor as small as a session's first line numbers.
    fn pid(&mut self, prefix: &str, severity: Severity) -> Option<u32> {
        let numbers = numbers(prefix);
        let known = self.pid_places.get_mut(numbers.len())?;
        let is_likely = |word: &&str| match severity {
            Severity::Log => word.parse::<u32>().is_ok_and(|number| number > 9),
            _ => !is_state(word),
        };
        let last_resort = || numbers.iter().position(|word| *word != SUCCESS);
        let place = known.or_else(|| numbers.iter().position(is_likely).or_else(last_resort));
        if severity == Severity::Log {
            *known = place;
        }
        numbers[place?].parse().ok()
    }

    /// A number of five digits may also be a process, a port or a transaction.
    fn state<'a>(&mut self, prefix: &'a str, severity: Severity, pid: u32) -> &'a str {
        let words = || prefix.split(|letter: char| !letter.is_ascii_alphanumeric());
        let around = |word: &str| {
            let at = word.as_ptr().addr() - prefix.as_ptr().addr();
            [prefix[..at].chars().next_back(), prefix[at + word.len()..].chars().next()]
        };
        if severity == Severity::Log {
            self.has_plain_messages = true;
            if prefix.contains(SUCCESS) {
                self.around_state =
                    words().find(|word| *word == SUCCESS).map(around).or(self.around_state);
            }
            return "";
        }
        let is_likely = |word: &&str| {
            let is_there = match self.around_state {
                Some(known) => around(word) == known,
                None if word.bytes().all(|byte| byte.is_ascii_digit()) => {
                    !self.has_plain_messages && around(word)[0] != Some('(')
                }
                None => true,
            };
            is_state(word) && word.parse() != Ok(pid) && is_there
        };
        words().find(is_likely).unwrap_or_default()
    }
}

fn is_state(word: &str) -> bool {
    word.len() == 5
        && word.bytes().all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase())
        && (word == SUCCESS || ERROR_CLASSES.split(' ').any(|class| word.starts_with(class)))
}

fn words(prefix: &str) -> impl Iterator<Item = &str> {
    prefix
        .split([' ', ',', ':', ';', '|', '[', ']', '(', ')', '<', '>', '='])
        .filter(|word| !word.is_empty())
}

/// `%n`
fn epoch(prefix: &str) -> Option<u64> {
    words(prefix).filter(|word| word.find('.') == Some(10)).find_map(|word| parse_scaled(word, 9))
}

fn origin(prefix: &str) -> Origin {
    let mut origin = Origin::default();
    if let Some((user, database)) = words(prefix).find_map(|word| word.rsplit_once('@')) {
        origin.user = user.into();
        origin.database = database.split('/').next().unwrap_or_default().into();
    }
    for (at, _) in prefix.match_indices('=') {
        let key = prefix[..at]
            .rsplit(|letter: char| !letter.is_ascii_alphabetic() && letter != '_')
            .next();
        let value = prefix[at + 1..].split([',', ';', '|']).next().unwrap_or_default();
        let first = value.split([' ', '(']).next().unwrap_or_default();
        let (field, value) = match key.unwrap_or_default() {
            "user" | "usr" | "u" => (&mut origin.user, first),
            "db" | "database" | "dbname" | "d" => (&mut origin.database, first),
            "client" | "host" | "remote" | "h" => (&mut origin.host, first),
            // It can have blanks, so it ends before the next key.
            "app" | "appname" | "application" | "application_name" | "a" => {
                let named = value.split_once('=').map(|(before, _)| before.rsplit_once(' '));
                (&mut origin.application, named.flatten().map_or(value, |parts| parts.0).trim())
            }
            _ => continue,
        };
        let value =
            if value.starts_with('[') { value } else { value.split(']').next().unwrap_or(value) };
        *field = value.trim_matches('"').into();
    }
    origin
}

/// `%c`
fn pid_of_session(prefix: &str) -> Option<u32> {
    words(prefix).flat_map(|word| word.split('-')).find_map(|word| {
        let (start, pid) = word.split_once('.').filter(|parts| parts.0.len() == 8)?;
        u32::from_str_radix(start, 16).and(u32::from_str_radix(pid, 16)).ok()
    })
}

/// What could be `%p`: the numbers in brackets, or else all of them, and any SQLSTATE among them.
fn numbers(prefix: &str) -> Vec<&str> {
    let is_number = |word: &&str| word.parse::<u32>().is_ok() || is_state(word);
    let bracketed = prefix.split('[').skip(1).filter_map(|rest| rest.split([']', '-']).next());
    let bracketed = Vec::from_iter(bracketed.map(str::trim).filter(is_number));
    if bracketed.is_empty() { words(prefix).filter(is_number).collect() } else { bracketed }
}
