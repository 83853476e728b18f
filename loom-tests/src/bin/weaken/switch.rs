//! Compiled only into the instrumented copy of the models, where it selects the mutant.

use std::collections::BTreeSet;
use std::sync::{LazyLock, Mutex};

/// With no mutant selected, it reports each site that the model reaches.
pub fn is_on(mutant: usize) -> bool {
    static SELECTED: LazyLock<Option<usize>> =
        LazyLock::new(|| std::env::var("WEAKEN").ok().map(|number| number.parse().unwrap()));
    static REACHED: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());
    if SELECTED.is_none() && REACHED.lock().unwrap().insert(mutant) {
        eprintln!("reached {mutant}");
    }
    *SELECTED == Some(mutant)
}

impl crate::lane::Barrier {
    pub fn pass_unless(self, is_skipped: bool) {
        if !is_skipped {
            self.pass();
        }
    }
}
