//! The arena against a model: a plain list of the blocks that live.

use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::Index;

use crate::lane::arena::{Arena, Block, Owner, spare_for};

/// The size of the arena, in units of one granule or of many.
const UNITS: u32 = 64;
const SLOTS: u32 = 8;

#[derive(Clone, Debug)]
enum Step {
    Take(u32),
    FreeOldest,
    FreeAny(Index),
    Review,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => (1..=6_u32).prop_map(Step::Take),
        2 => (1..=UNITS).prop_map(Step::Take),
        2 => Just(Step::FreeOldest),
        3 => any::<Index>().prop_map(Step::FreeAny),
        4 => Just(Step::Review),
    ]
}

fn is_free(live: &[(Owner, Range<u32>)], run: Range<u32>) -> bool {
    live.iter().all(|(_, b)| b.end <= run.start || run.end <= b.start)
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn blocks_never_overlap_and_any_gap_is_found(
        is_heap in any::<bool>(),
        unit in prop::sample::select(vec![1, 256]),
        steps in prop::collection::vec(step(), 0..300),
    ) {
        let mut arena = Arena::new(UNITS * unit, SLOTS);
        let mut live: Vec<(Owner, Range<u32>)> = Vec::new();
        for (serial, step) in (0..).zip(steps) {
            let free_slot = (0..SLOTS).find(|&slot| live.iter().all(|(o, _)| o.slot != slot));
            let lives = |block: &Block<Owner>| live.iter().any(|live| live.0 == block.owner);
            match (step, free_slot) {
                (Step::Take(units), Some(slot)) => {
                    let len = units * unit;
                    // Too few are counted as in flight when some have expired.
                    let in_flight = live.iter().skip(1).map(|block| block.1.len() as u32).sum();
                    let owner = Owner { slot, serial };
                    let found = if is_heap {
                        arena.place(len, owner, lives)
                    } else {
                        let has_run = arena.has_run(len) || arena.find_run(len, spare_for(in_flight, false), lives);
                        has_run.then(|| arena.take(len, owner))
                    };
                    let mut starts = (0..=UNITS - units).map(|at| at * unit);
                    prop_assert_eq!(found.is_some(), starts.any(|at| is_free(&live, at..at + len)));
                    if let Some(start) = found {
                        prop_assert!(start + len <= UNITS * unit && is_free(&live, start..start + len));
                        live.push((owner, start..start + len));
                    }
                }
                (Step::Review, _) => prop_assert!(arena.review(lives).is_none_or(|left| is_free(&live, left))),
                (Step::FreeOldest, _) if !live.is_empty() => drop(live.remove(0)),
                (Step::FreeAny(any), _) if !live.is_empty() => drop(live.remove(any.index(live.len()))),
                _ => {}
            }
        }
    }
}

/// Takes so many blocks, each freed before the next. Gives the end of the furthest.
fn one_at_a_time(arena: &mut Arena, granules: u32, count: u32) -> u32 {
    let end = |serial| {
        assert!(arena.has_run(granules) || arena.find_run(granules, 0, |_| false));
        arena.take(granules, Owner { slot: 0, serial }) + granules
    };
    (0..count).map(end).max().unwrap()
}

#[test]
fn the_window_follows_the_messages_and_not_the_arena() {
    let mut arena = Arena::new(1 << 24, 256);
    assert_eq!(one_at_a_time(&mut arena, 64, 1000), 2048);
    assert_eq!(one_at_a_time(&mut arena, 100_000, 10), 100_000);
    let review = |_| {
        one_at_a_time(&mut arena, 64, 10);
        arena.review(|_| false)
    };
    let freed = Vec::from_iter((0..12).map(review));
    assert_eq!(freed[7], Some(2048..100_000));
    assert_eq!(freed.iter().flatten().count(), 1);
    assert_eq!(one_at_a_time(&mut arena, 64, 1000), 2048);
}

#[test]
fn a_large_block_takes_the_lowest_gap() {
    const LARGE: u32 = 16_384;
    let mut arena = Arena::new(1 << 24, 256);
    let mut place = |serial, oldest| {
        arena.place(LARGE, Owner { slot: 0, serial }, |block| block.owner.serial >= oldest).unwrap()
            / LARGE
    };
    assert_eq!([0, 1, 2, 3, 4].map(|serial| place(serial, 0)), [0, 1, 2, 3, 4]);
    assert_eq!([5, 6, 7, 8].map(|serial| place(serial, serial - 1)), [0, 1, 0, 1]);
}
