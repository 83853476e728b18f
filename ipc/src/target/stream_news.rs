//! Whether a stream that was refused room is worth another try.

/// Any wait of the target may take the ring that was meant for a stream. So it is noted here.
#[derive(Debug, Default)]
pub struct StreamNews {
    has_refused: bool,
    /// A client or svcd has been heard since a refusal.
    is_worth_retrying: bool,
    /// Or since the last [`Self::take_heard`].
    has_heard: bool,
}

impl StreamNews {
    pub fn refuse(&mut self) {
        self.has_refused = true;
    }

    pub fn hear(&mut self) {
        self.is_worth_retrying |= std::mem::take(&mut self.has_refused);
        self.has_heard = true;
    }

    pub fn take_retry(&mut self) -> bool {
        std::mem::take(&mut self.is_worth_retrying)
    }

    #[inline]
    pub fn take_heard(&mut self) -> bool {
        std::mem::take(&mut self.has_heard)
    }
}
