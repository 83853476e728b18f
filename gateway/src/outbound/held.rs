//! A message that a proxy has taken.

use crossmem::remote::{self, Failure};
use crossmem::shared::Request;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// Dropping a bare request would confirm a post. Dropping this does not: the post stays
/// unconfirmed, and a call gets response 148.
pub struct Held {
    request: Option<Request>,
    /// Counts it as in flight for its client.
    _busy: TaskTrackerToken,
}

impl Held {
    pub fn new(request: Request, busy: TaskTrackerToken) -> Self {
        Self { request: Some(request), _busy: busy }
    }

    pub fn request(&self) -> &Request {
        self.request.as_ref().expect("it is taken only at the end")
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
            Some(call) if call.is_call() => remote::fail(call, Failure::Gone),
            post => post.into_iter().for_each(remote::abandon),
        }
    }
}
