//! Questions to a hub or a nucleus. An answer can exceed the target's largest message, so
//! the target keeps it for the caller, who fetches it in pages.
//!
//! A call is `XMRV`, a version byte, and a [`Page`] as JSON. Its reply is the answer's whole
//! length (8 bytes, little-endian), then as much of its JSON from the offset on as fits.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crossmem::{Address, Client, ClientOptions, Peer, Pending, Request, Size, Svc};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::record::Buffers;
use crate::rule::Rule;
use crate::{Error, Result};

const MAGIC: &[u8] = b"XMRV";
const VERSION: u8 = 1;
const LENGTH_BYTES: usize = size_of::<u64>();
const PAGE_BYTES: usize = 64 * 1024;
/// Answers that are kept at once. A caller whose answer is pushed out gets response 22.
const MAX_KEPT: usize = 16;
/// How often such a caller asks afresh, each time after a longer pause.
const MAX_RESTARTS: u32 = 30;
const RESTART_PAUSE: Duration = Duration::from_millis(20);
/// The commands that change nothing, which anyone with access can give.
const DISPLAYS: [&str; 4] = ["DCLIENT", "DMETRICS", "DREPORTS", "SHOW"];

#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Question {
    /// Answered by a `Report`.
    Report(String),
    /// An operator command and its value, with any definition that it needs. Answered by a [`Response`].
    Command { name: String, value: Option<String>, definition: Option<String> },
    /// From a nucleus to its hub. Answered by [`Orders`].
    CheckIn(CheckIn),
    /// From a hub to a nucleus, which then checks in.
    OrdersHaveChanged,
    /// Answered by the number of nuclei that have yet to take up the newest orders.
    Stragglers,
    /// Only a hub answers it without an error.
    IsHub,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct CheckIn {
    pub dbid: u16,
    pub nucid: u16,
    /// Tells this start of the nucleus from others.
    pub run: u64,
    pub dropped: u64,
    /// The `generation` of the orders that it follows.
    pub follows: u64,
    /// Whether it is in the ID table, so that the hub can reach it.
    pub has_entry: bool,
    pub is_leaving: bool,
}

/// What a hub wants from a nucleus.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Orders {
    /// Tells this start of the hub from others.
    pub hub_run: u64,
    pub generation: u64,
    pub is_stopped: bool,
    /// The hub is on another node, and cannot say when its orders change.
    pub is_remote: bool,
    /// For records of the nucleus's own database, and for those of any.
    pub own_buffers: Buffers,
    pub any_buffers: Buffers,
    /// Only records that meet all the rules of one of these are wanted.
    pub filter: Option<Vec<Vec<Rule>>>,
}

impl Orders {
    /// Until the hub has said otherwise.
    pub const SEND_ALL: Self = Self {
        hub_run: 0,
        generation: 0,
        is_stopped: false,
        is_remote: false,
        own_buffers: Buffers::ALL,
        any_buffers: Buffers::ALL,
        filter: None,
    };
}

/// What an operator command came to.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Response {
    pub(crate) text: String,
    pub(crate) json: serde_json::Value,
}

impl Response {
    pub(crate) fn said(message: impl Into<String>) -> Self {
        let text = message.into();
        Self { json: serde_json::json!({ "message": text }), text }
    }

    /// For a terminal, with control characters escaped.
    pub fn to_text(&self) -> String {
        self.text.lines().map(|line| crate::printable::escape(line) + "\n").collect()
    }

    /// For scripts: an object.
    pub fn to_json(&self) -> String {
        format!("{:#}\n", self.json)
    }
}

#[derive(Debug, Deserialize, Serialize)]
struct Page {
    question: Question,
    offset: usize,
}

/// A number that no other start of a hub or a nucleus has.
pub fn new_run() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

pub fn is_question(request: &Request<'_>) -> bool {
    request.is_call() && request.starts_with(MAGIC)
}

pub fn encode<T: Serialize>(answer: Result<T>) -> Vec<u8> {
    serde_json::to_vec(&answer).expect("an answer has only plain values")
}

/// The answering side.
#[derive(Debug, Default)]
pub struct Answers {
    /// By the caller's connection.
    kept: VecDeque<(u64, Vec<u8>)>,
}

impl Answers {
    /// Gives a new question that its sender may ask. Any other call is dealt with here.
    pub fn hear<'a>(&mut self, call: Request<'a>) -> Option<(Question, Request<'a>)> {
        // A copy, which its sender cannot change while it is parsed.
        let text = (call.len() <= PAGE_BYTES).then(|| call.to_vec())?;
        let (&version, text) = text.strip_prefix(MAGIC)?.split_first()?;
        let refusal = if version == VERSION {
            let Page { question, offset } = serde_json::from_slice(text).ok()?;
            if offset > 0 {
                let whole = self.take_kept(&call)?;
                self.reply_from(offset, call, whole);
                return None;
            }
            let sender = call.sender();
            let why = match &question {
                Question::Command { .. } if sender.is_remote() && !sender.may_operate() => {
                    "another node can operate a target only if the gateway beside it has --allow-operators"
                }
                Question::Command { name, value, .. } if !DISPLAYS.contains(&name.as_str()) => {
                    if sender.may_operate() {
                        log_command(name, value.as_deref(), &sender);
                        return Some((question, call));
                    }
                    "only the target's user or svcd's can operate it"
                }
                _ => return Some((question, call)),
            };
            crossmem::Error::NotPermitted(why.into()).into()
        } else {
            Error::foreign(format!(
                "the target speaks version {VERSION}, but this program {version}"
            ))
        };
        self.reply(call, encode::<()>(Err(refusal)));
        None
    }

    pub fn reply(&mut self, call: Request<'_>, answer: Vec<u8>) {
        self.take_kept(&call);
        self.reply_from(0, call, answer);
    }

    fn take_kept(&mut self, call: &Request<'_>) -> Option<Vec<u8>> {
        let caller = call.sender().connection();
        let index = self.kept.iter().position(|kept| kept.0 == caller)?;
        self.kept.remove(index).map(|kept| kept.1)
    }

    fn reply_from(&mut self, offset: usize, call: Request<'_>, whole: Vec<u8>) {
        let caller = call.sender().connection();
        let rest = whole.get(offset..).unwrap_or_default();
        let part = &rest[..rest.len().min(call.reply_capacity().saturating_sub(LENGTH_BYTES))];
        let sent = call.reply(&[&(whole.len() as u64).to_le_bytes(), part].concat());
        if sent.is_ok() && part.len() < rest.len() {
            self.kept.truncate(MAX_KEPT - 1);
            self.kept.push_front((caller, whole));
        }
    }
}

#[cfg(feature = "monitor")]
fn log_command(name: &str, value: Option<&str>, sender: &Peer) {
    let value = value.map(|value| format!("={value}")).unwrap_or_default();
    let [command, job] =
        [format!("{name}{value}"), sender.job()].map(|t| crate::printable::quote(&t));
    let node = if sender.is_remote() { ", for another node" } else { "" };
    let (pid, uid) = (sender.pid(), sender.uid());
    tracing::info!("operator command {command} from job {job}, pid {pid}, uid {uid}{node}");
}

/// Such a build has no log.
#[cfg(not(feature = "monitor"))]
fn log_command(_: &str, _: Option<&str>, _: &Peer) {}

/// For one run of a target, and with no wait. A nucleus must know when its hub changes.
pub fn dial(svc: &Svc, target: &Address) -> ClientOptions {
    Client::at(target).svc(svc).reconnect(false).patience(Duration::ZERO)
}

/// A connection for questions, which get through a full queue.
pub fn connect(svc: &Svc, target: &Address, nucid: Option<u16>) -> crossmem::Result<Client> {
    let options = dial(svc, target).out_of_band(true);
    nucid.into_iter().fold(options, |options, nucid| options.nucid(nucid)).connect()
}

/// Sends a question. It is delivered even if the answer is not waited for.
pub fn put<'a>(client: &'a Client, question: &Question, offset: usize) -> Result<Pending<'a>> {
    let mut text = [MAGIC, &[VERSION]].concat();
    serde_json::to_writer(&mut text, &Page { question: question.clone(), offset })
        .map_err(Error::failed)?;
    if text.len() > PAGE_BYTES {
        return Err(Error::invalid(format!("the command is longer than {PAGE_BYTES} bytes")));
    }
    let size = Size::new(text.len()).with_reply(PAGE_BYTES.min(client.max_message()));
    let mut loan = client.try_loan(size)?;
    loan.copy_from_slice(&text);
    Ok(loan.call()?)
}

/// Waits for the answer `slice` at a time, for as long as `is_patient` says.
pub fn ask<T: DeserializeOwned>(
    client: &Client,
    question: &Question,
    slice: Duration,
    mut is_patient: impl FnMut() -> bool,
) -> Result<T> {
    let stranger = || Error::foreign("the target is not a hub or a nucleus");
    let (mut whole, mut restarts) = (Vec::new(), 0);
    loop {
        let mut pending = put(client, question, whole.len())?;
        let reply = loop {
            match pending.wait_timeout(slice) {
                Err(crossmem::Error::TimedOut) if is_patient() => {}
                reply => break reply,
            }
        };
        let is_pushed_out = reply.as_ref().is_err_and(|error| error.response() == Some(22));
        if is_pushed_out && !whole.is_empty() && restarts < MAX_RESTARTS {
            restarts += 1;
            whole.clear();
            // By chance, so that those who push each other out do not come back together.
            let longest = RESTART_PAUSE * restarts;
            std::thread::sleep(longest.mul_f64(new_run() as f64 / u64::MAX as f64));
            continue;
        }
        let reply = reply?;
        let (length, part) =
            reply.split_first_chunk().filter(|_| !reply.starts_with(MAGIC)).ok_or_else(stranger)?;
        whole.extend_from_slice(part);
        if part.is_empty() || whole.len() as u64 >= u64::from_le_bytes(*length) {
            let answer: Result<T> = serde_json::from_slice(&whole).map_err(|_| stranger())?;
            return answer.map_err(Error::made_printable);
        }
    }
}
