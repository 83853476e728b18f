//! Property tests, and the bodies of the fuzz targets.

#[cfg(test)]
mod arena;
#[cfg(test)]
mod fingerprints;
mod garbage;
#[cfg(test)]
mod habit;
#[cfg(test)]
mod quota;
mod rig;

#[cfg(fuzzing)]
pub use garbage::{control_packet, lane_history};

#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(249),
        failure_persistence: None,
        ..Default::default()
    }
}
