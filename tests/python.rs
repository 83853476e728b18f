//! Runs the Python binding's own tests, in a virtual environment under `target`.

#[allow(dead_code, unused_imports, reason = "other test programs use the rest")]
#[path = "system/fixture/mod.rs"]
mod fixture;

use fixture::{python, run_to_end};

#[test]
fn pytest_passes() {
    run_to_end(
        python::with_package(&python::environment())
            .args(["-m", "pytest", "-q"])
            .env("CROSSMEM_COMMAND", env!("CARGO_BIN_EXE_crossmem-tested"))
            .current_dir(python::BINDING),
    );
}

#[test]
fn the_peer_runs_without_an_environment() {
    let output = python::peer(&[]).output().unwrap();
    let usage = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(2) && usage.contains("peer.py target ID"), "{usage}");
}
