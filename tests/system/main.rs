//! The whole system under test: real processes, real shared memory and real signals.
//!
//! Each test has a [`fixture::Site`] of its own, so they all run in parallel.

mod allocation;
mod barrier;
mod batches;
mod bench;
mod c;
mod churn;
mod clock;
mod command_line;
mod counters;
mod crowd;
mod daemons;
mod death;
mod elastic;
#[cfg(debug_assertions)]
mod failpoints;
#[allow(dead_code, unused_imports, reason = "other test programs use the rest")]
mod fixture;
mod fork;
mod home;
mod identity;
mod in_flight;
mod isolation;
mod languages;
mod leaks;
mod limits;
mod main_job;
mod memory;
mod messages;
mod monitor;
mod names;
mod network;
mod operations;
mod quota;
mod readiness;
mod refusals;
mod registration;
mod restart;
mod shm;
mod signals;
mod tasks;
mod threads;
mod timeout;
mod topics;
mod torture;
mod typed;
mod users;
mod versions;
mod waiting;
