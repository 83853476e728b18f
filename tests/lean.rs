//! The command as it is built with `--no-default-features`.

#[allow(dead_code, unused_imports, reason = "other test programs use the rest")]
#[path = "system/fixture/mod.rs"]
mod fixture;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use fixture::*;

const LEAN: &str = "--locked --package crossmem-tools --no-default-features";

fn lean_command() -> &'static Path {
    static BUILT: LazyLock<PathBuf> =
        LazyLock::new(|| cargo_build(WORKSPACE.as_ref(), "today", LEAN).join("crossmem"));
    &BUILT
}

#[test]
fn it_needs_at_most_80_packages() {
    let tree = format!("tree {LEAN} --edges normal,build --prefix none");
    let tree = run_to_end(program(env!("CARGO"), &tree).current_dir(WORKSPACE));
    let packages: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    assert!((1..=80).contains(&packages.len()), "{} packages: {packages:#?}", packages.len());
}

#[test]
fn it_runs_the_demo() {
    let demo = program(lean_command(), "demo --records 1000");
    let shown = Site::without_svcd().spawn(demo).succeeds();
    assert!(shown.contains("2000 records from 2 nuclei") && shown.contains("response 254"));
}

#[test]
fn what_it_lacks_names_its_feature() {
    let lean = lean_command();
    let site = Site::new();
    let holder = site.serve("echo 7");
    site.write("deck", "ADARUN PROGRAM=NETWRK,TARGETID=1\n");
    for (arguments, feature) in [
        ("top", "top"),
        ("--svc 3 bench --quick", "bench"),
        ("torture --help", "torture"),
        ("gateway --node a", "gateway"),
        ("adarun deck", "gateway"),
        ("record file topic", "record"),
        ("replay file", "record"),
        ("history view file", "sqlite"),
        ("hub 7 --force --repository file", "sqlite"),
        ("nucleus 7 --force --review local --repository file", "sqlite"),
    ] {
        site.spawn(program(lean, arguments)).exits(2, &[&format!("needs the feature `{feature}`")]);
    }
    assert_eq!(site.entry().pid(), holder.pid());
    assert!(site.spawn(program(lean, "--help")).succeeds().contains("needs the feature `top`"));
    assert!(!site.run("--help").succeeds().contains("needs the feature"));
}
