//! Questions to a hub. An answer can exceed the hub's largest message, so the hub keeps
//! it for the caller, who fetches it in pages.
//!
//! A call is a [`Page`] as JSON. Its reply is the answer's whole length (8 bytes, little
//! endian), then as much of the answer's JSON from the offset on as fits.

use std::collections::VecDeque;
use std::time::Duration;

use crossmem::{Client, Error, Request, Result, Size};
use serde::{Deserialize, Serialize};

use crate::report::Report;

const VERSION: u32 = 1;
const LENGTH_BYTES: usize = size_of::<u64>();
const PAGE_BYTES: usize = 16 * 1024;
const MAX_QUESTION_BYTES: usize = 4096;
/// Answers that are kept at once. A caller whose answer is pushed out gets response 22.
const MAX_KEPT: usize = 16;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub enum Question {
    Report(String),
}

#[derive(Debug, Deserialize, Serialize)]
pub enum Answer {
    Report(Report),
    NoSuchReport { running: Vec<String> },
}

#[derive(Debug, Deserialize, Serialize)]
struct Page {
    version: u32,
    question: Question,
    offset: usize,
}

/// The hub's side.
#[derive(Debug, Default)]
pub struct Desk {
    /// By the caller's connection.
    kept: VecDeque<(u64, Vec<u8>)>,
}

impl Desk {
    /// Replies to `call`, or rejects it.
    #[cold]
    pub fn serve(
        &mut self,
        call: Request<'_>,
        answer: impl FnOnce(&Question) -> Answer,
    ) -> Option<()> {
        // A copy, which its sender cannot change while it is parsed.
        let text = (call.len() <= MAX_QUESTION_BYTES).then(|| call.to_vec())?;
        let page =
            serde_json::from_slice::<Page>(&text).ok().filter(|page| page.version == VERSION)?;
        let caller = call.sender().connection();
        let kept = self
            .kept
            .iter()
            .position(|kept| kept.0 == caller)
            .and_then(|index| self.kept.remove(index));
        let whole = if page.offset == 0 {
            serde_json::to_vec(&answer(&page.question)).ok()?
        } else {
            kept?.1
        };
        let rest = whole.get(page.offset..)?;
        let part = &rest[..rest.len().min(call.reply_capacity().checked_sub(LENGTH_BYTES)?)];
        call.reply(&[&(whole.len() as u64).to_le_bytes(), part].concat()).ok()?;
        if part.len() < rest.len() {
            self.kept.truncate(MAX_KEPT - 1);
            self.kept.push_front((caller, whole));
        }
        Some(())
    }
}

/// Asks a hub for a running report, such as `summary-by-file`, as it stands at one moment.
/// `timeout` applies to each wait for the hub.
pub fn fetch_report(hub: &Client, name: &str, timeout: Duration) -> Result<Report> {
    match ask(hub, &Question::Report(name.into()), timeout)? {
        Answer::Report(report) => Ok(report),
        Answer::NoSuchReport { running } => {
            Err(Error::Invalid(format!("the hub runs no report {name:?}; it runs {running:?}")))
        }
    }
}

fn ask(hub: &Client, question: &Question, timeout: Duration) -> Result<Answer> {
    let not_a_hub = || Error::Protocol("the target does not answer as a hub does".into());
    let mut whole = Vec::new();
    loop {
        let page = Page { version: VERSION, question: question.clone(), offset: whole.len() };
        let text = serde_json::to_vec(&page).map_err(|error| Error::Invalid(error.to_string()))?;
        // A part of the pool, so that the nuclei need not stop for it.
        let size = Size::new(text.len()).with_reply(PAGE_BYTES.min(hub.max_message() / 4));
        let mut loan = hub.loan_timeout(size, timeout)?;
        loan.copy_from_slice(&text);
        let reply = loan.call()?.wait_timeout(timeout)?;
        let (length, part) =
            reply.split_first_chunk().filter(|_| *reply != *text).ok_or_else(not_a_hub)?;
        whole.extend_from_slice(part);
        if part.is_empty() || whole.len() as u64 >= u64::from_le_bytes(*length) {
            return serde_json::from_slice(&whole).map_err(|_| not_a_hub());
        }
    }
}
