//! The arena against a model: a plain list of the blocks that live.

use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::Index;

use crate::lane::arena::{Arena, Owner};

const GRANULES: u32 = 64;
const SLOTS: u32 = 8;

#[derive(Clone, Debug)]
enum Step {
    Take(u32),
    FreeOldest,
    FreeAny(Index),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => (1..=6_u32).prop_map(Step::Take),
        2 => (1..=GRANULES).prop_map(Step::Take),
        2 => Just(Step::FreeOldest),
        3 => any::<Index>().prop_map(Step::FreeAny),
    ]
}

fn is_free(live: &[(Owner, Range<u32>)], run: Range<u32>) -> bool {
    run.end <= GRANULES && live.iter().all(|(_, b)| b.end <= run.start || run.end <= b.start)
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn blocks_never_overlap_and_any_gap_is_found(steps in prop::collection::vec(step(), 0..300)) {
        let mut arena = Arena::new(GRANULES, SLOTS);
        let mut live: Vec<(Owner, Range<u32>)> = Vec::new();
        for (serial, step) in (0..).zip(steps) {
            let free_slot = (0..SLOTS).find(|&slot| live.iter().all(|(o, _)| o.slot != slot));
            match (step, free_slot) {
                (Step::Take(len), Some(slot)) => {
                    let lives = |owner| live.iter().any(|block| block.0 == owner);
                    let found = arena.has_run(len) || arena.find_run(len, lives);
                    prop_assert_eq!(found, (0..GRANULES).any(|at| is_free(&live, at..at + len)));
                    if found {
                        let owner = Owner { slot, serial };
                        let start = arena.take(len, owner);
                        prop_assert!(is_free(&live, start..start + len));
                        live.push((owner, start..start + len));
                    }
                }
                (Step::FreeOldest, _) if !live.is_empty() => drop(live.remove(0)),
                (Step::FreeAny(any), _) if !live.is_empty() => drop(live.remove(any.index(live.len()))),
                _ => {}
            }
        }
    }
}
