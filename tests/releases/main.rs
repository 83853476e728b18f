//! Each release, built from git history, against today's code.

mod batches;
mod elastic;
mod examples;
mod files;
#[allow(dead_code, unused_imports, reason = "other test programs use the rest")]
#[path = "../system/fixture/mod.rs"]
mod fixture;
mod flood;
mod mixes;
mod names;
mod peer;
mod upgrade;
mod version;

/// The commit of each release.
const RELEASES: [&str; 1] = ["34ab2092b42f4cd8b3bfa33a41d61fa0fb80d5f1"];
