//! Does what takes too long for the thread that takes the records: reading whole reports.

use std::sync::mpsc::{self, Receiver, SendError, Sender, TryRecvError};

use serde::Serialize;

use crate::wire::encode;
use crate::{Error, Result};

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in their order, on a thread that starts with the first.
#[derive(Debug, Default)]
pub struct Worker(Option<Sender<Job>>);

impl Worker {
    pub fn run(&mut self, job: impl FnOnce() + Send + 'static) {
        let jobs = self.0.get_or_insert_with(|| {
            let (jobs, inbox) = mpsc::channel::<Job>();
            let work = move || inbox.into_iter().for_each(|job| job());
            let _ = std::thread::Builder::new().name("review-reports".into()).spawn(work);
            jobs
        });
        // There is no thread to be had.
        if let Err(SendError(job)) = jobs.send(Box::new(job)) {
            job();
        }
    }

    /// Waits until every job is done.
    pub fn catch_up(&self) {
        let (done, waiting) = mpsc::channel::<()>();
        if let Some(jobs) = &self.0 {
            let _ = jobs.send(Box::new(move || drop(done)));
            let _ = waiting.recv();
        }
    }

    pub fn answer<T: Serialize>(
        &mut self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Answer {
        let (done, answer) = mpsc::channel();
        self.run(move || drop(done.send(encode(work()))));
        Answer(answer)
    }
}

/// An encoded answer, which may be still in the making.
#[derive(Debug)]
pub struct Answer(Receiver<Vec<u8>>);

impl Answer {
    pub fn of<T: Serialize>(outcome: Result<T>) -> Self {
        let (done, answer) = mpsc::channel();
        let _ = done.send(encode(outcome));
        Self(answer)
    }

    pub fn try_take(&self) -> Option<Vec<u8>> {
        match self.0.try_recv() {
            Err(TryRecvError::Empty) => None,
            taken => Some(taken.unwrap_or_else(|_| failure())),
        }
    }

    pub fn wait(self) -> Vec<u8> {
        self.0.recv().unwrap_or_else(|_| failure())
    }
}

fn failure() -> Vec<u8> {
    encode::<()>(Err(Error::failed("the thread that reads the reports has failed")))
}
