//! Runs the Python binding's own tests, in a virtual environment under `target`.

#[path = "system/fixture/python.rs"]
mod python;

use std::path::{Path, PathBuf};
use std::process::Command;

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().expect("these tests need python3, 3.11 or later");
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?} failed:\n{out}{err}");
}

/// Gives the interpreter. Only the first run, or one with new requirements, needs the network.
fn set_up_environment() -> PathBuf {
    let environment = Path::new(env!("CARGO_TARGET_TMPDIR")).join("python-tests");
    let interpreter = environment.join("bin/python");
    let wanted = Path::new(python::BINDING).join("tests/requirements.txt");
    let installed = environment.join("requirements.txt");
    if !interpreter.exists() || std::fs::read(&installed).ok() != std::fs::read(&wanted).ok() {
        run(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&environment));
        run(Command::new(&interpreter)
            .args(["-m", "pip", "install", "--no-compile", "-r"])
            .arg(&wanted));
        std::fs::copy(wanted, installed).unwrap();
    }
    interpreter
}

#[test]
fn pytest_passes() {
    run(python::with_package(&set_up_environment())
        .args(["-m", "pytest", "-q"])
        .env("CROSSMEM_COMMAND", env!("CARGO_BIN_EXE_crossmem-tested"))
        .current_dir(python::BINDING));
}

#[test]
fn the_peer_runs_without_an_environment() {
    let output = python::peer(&[]).output().unwrap();
    let usage = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(2) && usage.contains("peer.py target ID"), "{usage}");
}
