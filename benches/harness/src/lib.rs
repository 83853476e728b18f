//! Runs crossmem's demo and benchmark processes in a private installation.
//!
//! This serves the `crossmem` command and the comparison with peers. It is not a stable
//! interface.

pub mod stage;
