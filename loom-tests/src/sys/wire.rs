//! A lane's socket pair.

use super::poller::{CLOSED, HUNG_UP, Poller, RUNG};

/// A clone is another descriptor for the same end.
#[derive(Clone, Debug)]
pub struct Wire {
    mine: Poller,
    theirs: Poller,
    token: u32,
}

impl Wire {
    /// The client's end, with a poller of its own, and the end that `target` watches.
    pub fn pair(target: &Poller, token: u32) -> (Self, Self) {
        let client = Poller::default();
        (
            Self { mine: client.clone(), theirs: target.clone(), token },
            Self { mine: target.clone(), theirs: client, token },
        )
    }

    pub fn poller(&self) -> &Poller {
        &self.mine
    }

    pub fn ring(&self) -> bool {
        let is_open = self.theirs.raise(self.bits(RUNG)) & self.bits(CLOSED) == 0;
        if !is_open {
            // The kernel orders a failed send after the shutdown.
            self.theirs.take(self.bits(RUNG));
        }
        is_open
    }

    /// Reading the bytes also withdraws an edge that has yet to be reported.
    pub fn drain(&self) {
        self.mine.take(self.bits(RUNG));
    }

    pub fn shut_down(&self) {
        for end in [&self.theirs, &self.mine] {
            end.raise(self.bits(HUNG_UP | CLOSED));
        }
    }

    pub(super) fn bits(&self, kinds: u64) -> u64 {
        kinds << self.token
    }
}
