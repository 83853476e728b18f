//! A message that a proxy has taken.

use crossmem::remote::{self, Failure};
use crossmem::shared::Request;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// Dropping a bare request would confirm a post. Dropping this does not: the post stays
/// unconfirmed, and a call fails.
pub struct Held {
    request: Option<Request>,
    /// What a call then fails with.
    fate: Failure,
    /// Counts it as in flight for its client.
    _busy: TaskTrackerToken,
    /// And for its proxy.
    _room: OwnedSemaphorePermit,
}

impl Held {
    pub fn new(request: Request, busy: TaskTrackerToken, room: OwnedSemaphorePermit) -> Self {
        Self { request: Some(request), fate: Failure::Gone, _busy: busy, _room: room }
    }

    pub fn request(&self) -> &Request {
        self.request.as_ref().expect("it is taken only at the end")
    }

    /// For a call that may run from now on.
    pub fn mark_as_sent(&mut self) {
        self.fate = Failure::NoReply;
    }

    /// For a message that the remote target has finished with.
    pub fn release(mut self) -> Request {
        self.request.take().expect("it is taken only at the end")
    }

    pub fn fail(self, failure: Failure) {
        remote::fail(self.release(), failure);
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        match self.request.take() {
            Some(call) if call.is_call() => remote::fail(call, self.fate),
            post => post.into_iter().for_each(remote::abandon),
        }
    }
}
