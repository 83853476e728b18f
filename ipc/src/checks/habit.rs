//! A handle spins only while that pays.

use std::time::Duration;

use crate::handle::{Habit, SPIN_TIME, Wait};

/// Each message comes so many microseconds into its wait, and a wake-up takes `waking` more. Gives the spins.
fn spins(habit: &mut Habit, gaps: impl IntoIterator<Item = u64>, waking: u64) -> usize {
    let spins_for = |gap: &u64| {
        let spins = habit.mode(Wait::Adaptive) == Wait::Adaptive;
        if spins && Duration::from_micros(*gap) < SPIN_TIME {
            habit.learn(None);
        } else {
            habit.learn_from_sleep(Duration::from_micros(gap + waking));
        }
        spins
    };
    gaps.into_iter().filter(spins_for).count()
}

#[test]
fn steady_pauses_end_the_spinning() {
    assert_eq!(spins(&mut Habit::default(), [1000; 10_000], 10), 2);
    assert!(spins(&mut Habit::default(), [100; 10_000], 10) < 30);
}

#[test]
fn a_stray_pause_changes_nothing() {
    assert_eq!(spins(&mut Habit::default(), [1, 1, 5000].repeat(100), 10), 300);
}

#[test]
fn busy_traffic_brings_it_back_even_if_waking_is_slow() {
    for (waking, sleeps) in [(20, 2), (150, 4)] {
        let mut habit = Habit::default();
        spins(&mut habit, [1000; 100], waking);
        assert_eq!(spins(&mut habit, [1; 100], waking), 100 - sleeps);
        assert_eq!(
            [Wait::Spin, Wait::Sleep].map(|wait| habit.mode(wait)),
            [Wait::Spin, Wait::Sleep]
        );
    }
}
