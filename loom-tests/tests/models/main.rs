//! One file for each protocol. What precedes `race` in a model only sets the scene.

// Its `#[test]` gives each model a process. Loom maps new stacks for every schedule, and threads
// that do so side by side interrupt each other, which doubles the time.
#[macro_use]
extern crate test_fork;

mod admission;
mod batches;
mod death;
mod delivery;
mod ending;
mod fixture;
mod garbling;
mod large;
mod line;
mod names;
mod parking;
mod shared_client;
mod shared_target;
mod streams;
mod svcd;
mod table;
mod timeout;
mod topic_fixture;
mod topic_waits;
mod topics;
mod trim;
mod turns;
mod waking;
