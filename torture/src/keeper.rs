//! Bytes that are kept beyond their message, and must not change.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use crossmem::Kept;

use crate::workload::{LARGEST, Payload};

const MOST_KEPT: usize = 3;

#[derive(Default)]
pub struct Keeper(VecDeque<(Kept, Payload)>);

impl Keeper {
    /// Keeps a large message, and checks the one that it replaces.
    pub fn keep(&mut self, payload: Payload, keep: impl FnOnce() -> Kept) -> Result<()> {
        if payload.len > LARGEST {
            self.0.push_back((keep(), payload));
        }
        let oldest = (self.0.len() > MOST_KEPT).then(|| self.0.pop_front()).flatten();
        oldest.map_or(Ok(()), |(kept, payload)| payload.check(&kept).context("kept bytes changed"))
    }
}
