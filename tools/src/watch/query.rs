//! Questions to a process that may be stopped.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Instant;

use anyhow::{Result, anyhow};

/// Runs at most one question at a time, on a thread. While that is unanswered no other is
/// put, so that a stopped process does not come back to a pile of them.
pub struct Query<T> {
    running: Option<Receiver<Result<T>>>,
}

impl<T> Default for Query<T> {
    fn default() -> Self {
        Self { running: None }
    }
}

impl<T: Send + 'static> Query<T> {
    /// An answer that came after its deadline is out of date, and is dropped here.
    pub fn start(&mut self, question: impl FnOnce() -> Result<T> + Send + 'static) {
        self.wait(Instant::now());
        if self.running.is_none() {
            let (answer, running) = mpsc::channel();
            // If there is no thread to be had, `wait` finds the channel closed.
            let _ = std::thread::Builder::new().spawn(move || answer.send(question()));
            self.running = Some(running);
        }
    }

    /// `None` if there is no answer by `deadline`.
    pub fn wait(&mut self, deadline: Instant) -> Option<Result<T>> {
        let patience = deadline.saturating_duration_since(Instant::now());
        let answer = match self.running.as_ref()?.recv_timeout(patience) {
            Ok(answer) => answer,
            Err(RecvTimeoutError::Timeout) => return None,
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("cannot run a thread to ask")),
        };
        self.running = None;
        Some(answer)
    }
}
