//! What a nucleus is asked through its entry in the ID table.

use std::sync::Arc;

use crossmem::{Address, Request};

use super::End;
use super::shared::Shared;
use crate::wire::{self, Answers, Question, Response, encode};
use crate::{Error, Result};

/// Serves the hub's orders and operator commands. Made by [`Nucleus::desk`](super::Nucleus::desk).
pub struct Desk {
    shared: Arc<Shared>,
    answers: Answers,
}

impl Desk {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, answers: Answers::default() }
    }

    /// Serves a call that begins with `XMRV`, and gives any other request back.
    #[inline]
    pub fn serve<'a>(&mut self, request: Request<'a>) -> Option<Request<'a>> {
        if !wire::is_question(&request) {
            return Some(request);
        }
        if let Some((question, call)) = self.answers.hear(request) {
            let mut end = None;
            let answer = self.answer(question, &mut end);
            self.answers.reply(call, answer);
            // After the reply, as the handler may end the process.
            end.zip(self.shared.on_end.as_ref()).inspect(|(end, handler)| handler(*end));
        }
        None
    }

    fn answer(&self, question: Question, end: &mut Option<End>) -> Vec<u8> {
        match question {
            Question::OrdersHaveChanged => {
                self.shared.update(|state| state.check_in_is_due = true);
                encode(Ok(()))
            }
            Question::Stragglers => encode(Ok(0)),
            Question::Command { name, value, .. } if name == "REVIEWHUBID" => {
                encode(self.switch_hub(&value.unwrap_or_default()))
            }
            Question::Command { name, .. } if name == "ADAEND" || name == "CANCEL" => {
                *end = Some(if name == "ADAEND" { End::Normal } else { End::Cancelled });
                let dbid = self.shared.stamp.dbid;
                encode(match self.shared.on_end {
                    Some(_) => Ok(Response::said(format!("Nucleus {dbid} is ending"))),
                    None => Err(Error::failed(format!("this program does not take {name}"))),
                })
            }
            question => self.ask_local(&question).unwrap_or_else(|| {
                let hub = self.shared.lock().hub.as_ref().map(|hub| format!("; its hub is {hub}"));
                let hub = hub.unwrap_or_default();
                encode::<()>(Err(Error::invalid(format!(
                    "that is for a hub, but this is a nucleus{hub}"
                ))))
            }),
        }
    }

    #[cfg(feature = "monitor")]
    fn ask_local(&self, question: &Question) -> Option<Vec<u8>> {
        // The lock is let go before the wait, or logging would wait too.
        let answer = self.shared.local()?.as_mut()?.answer(question);
        answer.map(crate::monitor::Answer::wait)
    }

    #[cfg(not(feature = "monitor"))]
    fn ask_local(&self, _: &Question) -> Option<Vec<u8>> {
        None
    }

    fn switch_hub(&self, id: &str) -> Result<Response> {
        let dbid = self.shared.stamp.dbid;
        let Some(hub) = id.parse().ok().filter(|hub| *hub != Address::Id(dbid)) else {
            return Err(Error::invalid(
                "REVIEWHUBID takes a name, or an ID from 1 to 65535, not the nucleus's own",
            ));
        };
        if !self.shared.has_hub {
            return Err(Error::invalid("this nucleus was started without a hub"));
        }
        // A mistyped ID must not cost any records.
        let probe = Question::IsHub;
        let client = wire::connect(&self.shared.svc, &hub, None)?;
        wire::ask::<()>(&client, &probe, super::START_PATIENCE, || false)
            .map_err(|error| error.within(format!("target {hub} does not answer as a hub")))?;
        self.shared.update(|state| {
            state.hub = Some(hub.clone());
            state.lose_hub(state.epoch);
        });
        self.shared.wait_until(super::START_PATIENCE, |state| !state.anyone_lacks_client());
        Ok(Response::said(format!("Nucleus {dbid} logs to hub {hub}")))
    }
}

impl std::fmt::Debug for Desk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Desk").finish_non_exhaustive()
    }
}
