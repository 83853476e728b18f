//! The C library, as its users get it: installed, and found through pkg-config.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::fixture::*;

/// Not position-independent: older sanitizers fail at random where the kernel spreads such
/// programs widely.
const SANITIZED: &str =
    "cc -std=c99 -no-pie -fsanitize=address,undefined -fno-sanitize-recover=all";

fn run(site: &Site, program: &Path, arguments: &str) -> Process {
    let mut command = Command::new(program);
    // A backtrace of the panic that one test provokes would only cost time.
    command.args(arguments.split_whitespace()).env("RUST_BACKTRACE", "0");
    site.spawn(command)
}

fn serve(site: &Site, program: &Path, arguments: &str) -> Process {
    let target = run(site, program, arguments);
    until("the target has registered", || site.ids().iter().any(|entry| entry["id"] == ID));
    target
}

fn report(site: &Site, name: &str) -> Value {
    serde_json::from_str(&site.run(&format!("report 202 {name} --format json")).succeeds()).unwrap()
}

/// `removed` are the installed files that the programs must run without.
fn everything_works(compiler: &str, package: &str, removed: &[&str]) {
    let site = Site::new();
    let library = CLibrary::install(&site);
    let [api, elastic, names, topics, batches, logging, peer] = [
        "tests/api.c",
        "tests/elastic.c",
        "tests/names.c",
        "tests/topics.c",
        "tests/batches.c",
        "tests/logging.c",
        "examples/peer.c",
    ]
    .map(|source| library.compile_with(compiler, package, source));
    removed.iter().for_each(|name| library.remove(name));
    for program in [api, elastic, names, topics, batches] {
        assert_eq!(run(&site, &program, "").succeeds(), "passed\n");
    }

    let reports = "REPORT NAME=all\nDISPLAY CMD,FILE,RSP,HOUR,JOBNAME\nSUM COMMANDS,ADADURA\n";
    std::fs::write(site.root().join("reports"), reports).unwrap();
    let _hub = site.serve("hub 202 --reports reports");
    let mut nucleus = run(&site, &logging, "");
    until("it has logged", || nucleus.log().contains("logged\n") || nucleus.has_ended());
    site.run("oper 1 ADAEND").succeeds();
    nucleus.succeeds();

    let mut target = serve(&site, &peer, "target 7");
    assert_eq!(run(&site, &peer, "call 7 Grüße 3 202").succeeds(), "GRüßE\n");
    site.client().post(b"ignored").unwrap();
    assert_eq!(*site.client().call(&[b'x'; 5000]).unwrap(), [b'X'; 5000]);
    target.terminate();
    run(&site, &peer, "call 7 nobody 3 202").exits(1, &["response 148"]);

    let row = |code, file, hour, job, commands, seconds| {
        json!({
            "CMD": code, "FILE": file, "RSP": 0, "HOUR": hour, "JOBNAME": job,
            "SUM(COMMANDS)": commands, "SUM(ADADURA)": seconds,
        })
    };
    let rows = [row("L3", 1, 0, "peer", 1, 0.0), row("S1", 12, 5, "payroll", 2, 0.5)];
    assert_eq!(report(&site, "all"), json!(rows));
}

#[test]
fn the_shared_library_works_under_its_soname() {
    everything_works("cc -std=c99 -O2", "crossmem", &["libcrossmem.so"]);
}

#[test]
fn the_static_library_works_alone() {
    everything_works("cc -std=c99 -O2", "crossmem-static", &["libcrossmem.so", "libcrossmem.so.0"]);
}

#[test]
fn address_sanitizer_finds_no_fault_or_leak() {
    everything_works(SANITIZED, "crossmem", &[]);
}

#[test]
fn the_first_call_works_from_c_and_from_cpp_with_the_installed_daemon() {
    let site = Site::without_svcd();
    let built = site.root().join("built");
    std::fs::create_dir(&built).unwrap();
    for name in ["libcrossmem_c.so", "libcrossmem_c.a"] {
        symlink(std::env::current_exe().unwrap().with_file_name(name), built.join(name)).unwrap();
    }
    site.write("built/svcd", format!("#!/bin/sh\nexec {COMMAND:?} svcd \"$@\"\n"));
    let library = CLibrary::install_from(&site, &Path::new(WORKSPACE).join("bindings/c"), &built);
    let _echo = site.spawn(alone(Command::new(library.compile("examples/echo.c"))));
    for compiler in ["cc -std=c99 -pedantic", "c++ -std=c++11 -pedantic"] {
        let hello = library.compile_with(compiler, "crossmem", "examples/hello.c");
        assert_eq!(site.spawn(alone(Command::new(hello))).succeeds(), "hello\n");
    }
}

#[test]
#[cfg(target_env = "gnu")]
fn a_message_costs_no_allocation() {
    let site = Site::new();
    run(&site, &CLibrary::install(&site).compile("tests/allocation.c"), "").succeeds();
}

#[test]
fn the_manual_shows_the_examples_as_they_are() {
    let manual = include_str!("../../docs/c.md");
    assert!(manual.contains(include_str!("../../bindings/c/examples/hello.c")));
    assert!(manual.contains(include_str!("../../bindings/c/examples/echo.c")));
}
