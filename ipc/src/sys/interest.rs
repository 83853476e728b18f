//! What a poller is asked, and what it reports.

/// Something happened on the descriptor that was added under `token`.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// As given when the descriptor was added.
    pub token: u64,
    /// The other end of a socket has closed.
    pub hung_up: bool,
}

/// What to watch a descriptor for. A hang-up is always reported.
#[derive(Clone, Copy, Debug)]
pub enum Interest {
    /// Nothing else.
    HangUp,
    /// New input.
    Input,
    /// New input, or new room for output.
    InputAndOutput,
}
