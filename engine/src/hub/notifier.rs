//! Tells nuclei that their orders have changed. Connecting can block, so this has a thread.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use crossmem::Svc;

use super::client_list::Key;
use crate::wire::{self, Question};
use crate::{Error, Result};

const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub struct Notifier(Sender<Vec<Key>>);

impl Notifier {
    pub fn start(svc: Svc) -> Result<Self> {
        let (rounds, inbox) = mpsc::channel::<Vec<Key>>();
        let deliver = move || {
            let mut due = BTreeSet::new();
            loop {
                match inbox.recv_timeout(if due.is_empty() { Duration::MAX } else { RETRY }) {
                    Err(RecvTimeoutError::Disconnected) => return,
                    first => due.extend(first.into_iter().chain(inbox.try_iter()).flatten()),
                }
                due.retain(|&(dbid, nucid)| match wire::connect(&svc, &dbid.into(), Some(nucid)) {
                    Ok(nucleus) => wire::put(&nucleus, &Question::OrdersHaveChanged, 0)
                        .is_err_and(|error| error.response() == Some(254)),
                    Err(error) => matches!(error, crossmem::Error::NoDaemon(_)),
                });
            }
        };
        std::thread::Builder::new()
            .name("review-notify".into())
            .spawn(deliver)
            .map_err(Error::failed)?;
        Ok(Self(rounds))
    }

    pub fn notify(&self, nuclei: Vec<Key>) {
        let _ = self.0.send(nuclei);
    }
}
