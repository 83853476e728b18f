//! The whole system under test: real processes, real shared memory and real signals.
//!
//! Each test has a [`fixture::Site`] of its own, so they all run in parallel.

mod allocation;
mod bench;
mod command_line;
mod crowd;
mod death;
mod fixture;
mod fork;
mod home;
mod isolation;
mod main_job;
mod messages;
mod quota;
mod registration;
mod restart;
mod timeout;
mod torture;
mod waiting;
