//! Joins what a log tells of one statement in several entries: its text, its durations, its error.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;

use super::entry::{Entry, Origin, Severity};
use super::statement::Statement;
use crate::record::text::number::{Seconds, parse_scaled};

/// Beyond these, the older half is given up. A log need not tell when a session ends.
const MAX_SESSIONS: usize = 10_000;
const MAX_PREPARED: usize = 100_000;

/// What a session's next entries may add to.
#[derive(Default)]
struct Held {
    /// One that was logged at its start.
    statement: Option<Statement>,
    /// An error, whose statement may follow.
    failed: Option<Statement>,
    /// Whether that has ended the session, which it can also do between two statements.
    is_fatal: bool,
    /// Up to two durations without a text. Before an `execute` they are its parse and its bind.
    bare: Vec<Statement>,
}

impl Held {
    fn line(&self) -> Option<u64> {
        self.statement.iter().chain(&self.failed).chain(&self.bare).map(|one| one.origin.line).max()
    }
}

#[derive(Default)]
pub struct Sessions {
    held: HashMap<u32, Held>,
    /// By process and hash of the text: the time of parse and bind, and the last one's line.
    prepared: HashMap<(u32, u64), (u64, u64)>,
    /// The time of those that were given up.
    unmatched: u128,
    finished: VecDeque<Statement>,
    /// Whether a duration has come after its statement, and whether one has stayed away.
    has_late_durations: bool,
    has_untimed: bool,
}

enum Step {
    Run,
    Execute,
    Prepare,
}

impl Sessions {
    pub fn next_finished(&mut self) -> Option<Statement> {
        self.finished.pop_front()
    }

    pub fn take(&mut self, Entry { origin, severity, sql_state, text }: Entry) {
        let pid = origin.pid;
        let mut held =
            if self.held.is_empty() { None } else { self.held.remove(&pid) }.unwrap_or_default();
        if severity != Severity::Other && held.failed.is_some() {
            self.settle_failure(&mut held, (severity == Severity::Statement).then_some(&text));
        }
        match severity {
            Severity::Log => self.take_message(&mut held, origin, &text),
            Severity::Error | Severity::Fatal => {
                let failed =
                    Statement { origin, failure: Some((sql_state, text)), ..Statement::default() };
                (held.failed, held.is_fatal) = (Some(failed), severity == Severity::Fatal);
            }
            Severity::Statement | Severity::Other => {}
        }
        if held.line().is_some() {
            self.held.insert(pid, held);
        }
        if self.held.len() > MAX_SESSIONS {
            self.release_oldest(MAX_SESSIONS / 2, |_| true);
        }
    }

    fn take_message(&mut self, held: &mut Held, mut origin: Origin, message: &str) {
        let (duration, rest) =
            split_duration(message).map_or((None, message), |(nanos, rest)| (Some(nanos), rest));
        origin.nanos = origin.nanos.map(|end| end.saturating_sub(duration.unwrap_or(0)));
        if duration.is_some() && rest.is_empty() {
            if let Some(statement) = held.statement.take() {
                self.has_late_durations = true;
                return self.finish_statement(Statement { duration, ..statement });
            }
            if held.bare.len() == 2 {
                self.finished.push_back(held.bare.remove(0));
            }
            return held.bare.push(Statement {
                origin,
                duration,
                is_bare: true,
                ..Statement::default()
            });
        }
        if rest.starts_with("disconnection: ") {
            return self.release(held);
        }
        let Some((step, text)) = split_step(rest) else { return };
        let mut preparation = None;
        match step {
            Step::Prepare => return self.prepare(&origin, text, duration.unwrap_or(0)),
            Step::Execute if duration.is_none() => {
                preparation = held
                    .bare
                    .drain(..)
                    .filter_map(|bare| bare.duration)
                    .reduce(u64::saturating_add);
            }
            Step::Execute | Step::Run => {}
        }
        self.has_untimed |= held.statement.is_some();
        self.release(held);
        let statement =
            Statement { origin, text: text.into(), duration, preparation, ..Statement::default() };
        if duration.is_some() {
            self.finish_statement(statement)
        } else {
            held.statement = Some(statement)
        }
    }

    fn key(&self, pid: u32, text: &str) -> (u32, u64) {
        (pid, self.prepared.hasher().hash_one(text))
    }

    fn prepare(&mut self, origin: &Origin, text: &str, nanos: u64) {
        let known = self.prepared.entry(self.key(origin.pid, text)).or_default();
        *known = (known.0.saturating_add(nanos), origin.line);
        if self.prepared.len() > MAX_PREPARED {
            let mut lines = Vec::from_iter(self.prepared.values().map(|one| one.1));
            let middle = *lines.select_nth_unstable(MAX_PREPARED / 2).1;
            let older = self.prepared.extract_if(|_, one| one.1 <= middle);
            self.unmatched += older.map(|(_, one)| u128::from(one.0)).sum::<u128>();
        }
    }

    fn finish_statement(&mut self, mut statement: Statement) {
        if !self.prepared.is_empty()
            && let Some((nanos, _)) =
                self.prepared.remove(&self.key(statement.origin.pid, &statement.text))
        {
            statement.preparation = Some(nanos.saturating_add(statement.preparation.unwrap_or(0)));
        }
        self.finished.push_back(statement);
    }

    /// `text` is the statement that the log names for the error.
    fn settle_failure(&mut self, held: &mut Held, text: Option<&String>) {
        let Some(failed) = held.failed.take().filter(|_| text.is_some() || !held.is_fatal) else {
            return;
        };
        let statement =
            match held.statement.take_if(|one| text.is_none_or(|text| *text == one.text)) {
                Some(started) => Statement { failure: failed.failure, ..started },
                None => Statement { text: text.cloned().unwrap_or_default(), ..failed },
            };
        self.release(held);
        self.finish_statement(statement);
    }

    fn release(&mut self, held: &mut Held) {
        self.settle_failure(held, None);
        self.finished.extend(held.bare.drain(..));
        held.statement.take().into_iter().for_each(|statement| self.finish_statement(statement));
    }

    fn release_oldest(&mut self, most: usize, is_ripe: impl Fn(&Held) -> bool) {
        let ripe = self.held.iter().filter(|held| is_ripe(held.1));
        let mut ripe = Vec::from_iter(ripe.map(|(&pid, held)| (held.line(), pid)));
        ripe.sort_unstable();
        for (_, pid) in ripe.into_iter().take(most) {
            self.held.remove(&pid).iter_mut().for_each(|held| self.release(held));
        }
    }

    /// The log has fallen quiet, so only a statement that still runs can get more.
    pub fn pause(&mut self) {
        let gets_durations = self.has_late_durations || !self.has_untimed;
        let runs =
            |held: &Held| gets_durations && held.statement.is_some() && held.failed.is_none();
        self.release_oldest(usize::MAX, |held| !runs(held));
    }

    pub fn finish(&mut self) {
        self.release_oldest(usize::MAX, |_| true);
    }

    /// At the end.
    pub fn notice(&self) -> Option<String> {
        let nanos =
            self.unmatched + self.prepared.values().map(|one| u128::from(one.0)).sum::<u128>();
        let lack = "s of parse and bind are left out, as the log has no execute for them";
        (nanos > 0).then(|| format!("{} {lack}", Seconds(nanos)))
    }
}

/// `duration: 1.5 ms  rest`
fn split_duration(message: &str) -> Option<(u64, &str)> {
    let (millis, rest) = message.strip_prefix("duration: ")?.split_once(" ms")?;
    Some((parse_scaled(millis, 6)?, rest.trim_start()))
}

/// `statement: text`, or `execute name: text` and its like.
fn split_step(message: &str) -> Option<(Step, &str)> {
    let (head, text) = message.split_once(": ")?;
    let step = match head.split_once(' ').map_or(head, |words| words.0) {
        "statement" if head == "statement" => Step::Run,
        "execute" => Step::Execute,
        "parse" | "bind" => Step::Prepare,
        _ => return None,
    };
    Some((step, text))
}
