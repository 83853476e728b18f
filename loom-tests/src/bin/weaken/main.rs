//! Weakens each memory ordering and barrier in turn, and reports which model catches it.
//! See `docs/model-checking.md`.
//!
//! Arguments select the mutants whose names contain any of them.

#![allow(clippy::disallowed_types, reason = "it runs outside any model")]

mod mutant;
mod reasons;
mod suite;

use std::path::Path;

use anyhow::{Context, Result, ensure};

use reasons::Reasons;
use suite::Suite;

const SCANNED: [&str; 3] = ["ipc/src", "svcd/src/lanes", "svcd/src/topics"];
const REASONS: &str = "loom-tests/survivors.txt";

fn main() -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("find the workspace")?;
    let mutants = mutant::scan(root, &SCANNED)?;
    let reasons = Reasons::parse(&std::fs::read_to_string(root.join(REASONS))?)?;
    let mut faults = 0;
    for name in reasons.names().filter(|&name| mutants.iter().all(|mutant| mutant.name != name)) {
        println!("STALE      {name}\n    the source has no such site");
        faults += 1;
    }

    let filters: Vec<String> = std::env::args().skip(1).collect();
    let is_chosen = |name: &str| filters.is_empty() || filters.iter().any(|f| name.contains(f));
    ensure!(mutants.iter().any(|mutant| is_chosen(&mutant.name)), "no mutant matches {filters:?}");
    let suite = Suite::build(root, &mutants)?;
    let (mut caught, mut explained) = (0, 0);
    for (number, mutant) in mutants.iter().enumerate().filter(|(_, m)| is_chosen(&m.name)) {
        let (verdict, count, detail) = match (suite.catch(number)?, reasons.get(&mutant.name)) {
            (Some(failure), None) => ("caught", &mut caught, failure),
            (None, Some(reason)) => ("explained", &mut explained, reason.to_owned()),
            (Some(failure), Some(_)) => ("STALE", &mut faults, format!("caught by {failure}")),
            (None, None) => {
                let models = suite.reaching(number).count();
                ("SURVIVED", &mut faults, format!("{models} models run it, and all pass"))
            }
        };
        *count += 1;
        println!("{verdict:10} {}\n    {detail}", mutant.name);
    }
    println!("{caught} caught, {explained} explained, {faults} unexplained or stale");
    ensure!(faults == 0, "add a model, relax the ordering, or bring {REASONS} up to date");
    Ok(())
}
