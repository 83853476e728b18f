//! Ending a process while its threads still hold targets.

#![allow(clippy::disallowed_types, reason = "the list is no part of any protocol")]

use std::sync::{Arc, MutexGuard, PoisonError, Weak};

use super::tie::Tie;
use crate::sys::{Mutex, forks};

type Ties = Vec<(u32, Weak<Mutex<Tie>>)>;

/// Says that this process is about to end in good order. The IDs of all its present targets are then
/// free once it has, even if other threads still hold them. Meanwhile they serve, but a new svcd would not find them.
pub fn expect_exit() {
    for tie in ties().iter().filter_map(|(_, tie)| tie.upgrade()) {
        tie.lock().unwrap_or_else(PoisonError::into_inner).expect_exit();
    }
}

pub(super) fn remember(tie: &Arc<Mutex<Tie>>) {
    ties().push((forks(), Arc::downgrade(tie)));
}

fn ties() -> MutexGuard<'static, Ties> {
    // One for each generation, as a forked child could find its parent's locked for good.
    static LISTS: [std::sync::Mutex<Ties>; 8] = [const { std::sync::Mutex::new(Vec::new()) }; 8];
    let mut ties =
        LISTS[forks() as usize % LISTS.len()].lock().unwrap_or_else(PoisonError::into_inner);
    ties.retain(|(generation, tie)| *generation == forks() && tie.strong_count() > 0);
    ties
}
