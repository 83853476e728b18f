//! A release's examples compile and run, unchanged, against today's libraries.

use std::fs;
use std::path::{Path, PathBuf};

use crate::fixture::*;
use crate::version::{Release, releases, write_if_changed};

/// Each folder in which some release has its Rust examples.
const RUST_EXAMPLES: [&str; 4] =
    ["ipc/examples", "svcd/examples", "engine/examples", "tools/examples"];

/// Builds them as the programs of a user's package, with today's versions of all other crates.
fn build_rust_examples(release: &Release) -> PathBuf {
    let package = build_folder(release.commit).join("examples");
    let [ipc, engine, svcd] = ["ipc", "engine", "svcd"].map(|name| Path::new(WORKSPACE).join(name));
    let manifest = format!(
        r#"package = {{ name = "examples", edition = "2024" }}
        [workspace]
        [dependencies]
        anyhow = "*"
        clap = {{ version = "*", features = ["derive"] }}
        crossmem.path = {ipc:?}
        crossmem-engine.path = {engine:?}
        crossmem-svcd.path = {svcd:?}
        rusqlite = {{ version = "*", features = ["hooks", "limits"] }}
        serde = {{ version = "*", features = ["derive"] }}
        serde_json = "*"
        "#
    );
    write_if_changed(&package.join("Cargo.toml"), manifest.as_bytes());
    fs::copy(Path::new(WORKSPACE).join("Cargo.lock"), package.join("Cargo.lock")).unwrap();
    let folders = RUST_EXAMPLES.iter().flat_map(|folder| release.source.join(folder).read_dir());
    for example in folders.flatten().flatten() {
        let copy = package.join("src/bin").join(example.file_name());
        write_if_changed(&copy, &fs::read(example.path()).unwrap());
    }
    cargo_build(&package, "today", "--offline")
}

fn records_at_hub(site: &Site) -> u64 {
    let clients = site.json("oper 202 DCLIENT=ALL --json");
    let clients = clients["clients"].as_array().unwrap();
    clients.iter().map(|client| client["log_records"].as_u64().unwrap()).sum()
}

#[test]
fn the_rust_examples() {
    for release in releases() {
        let built = build_rust_examples(release);
        let example = |name, arguments| program(built.join(name), arguments);
        let site = Site::new();
        let _shout = site.serve_as(example("shout", ""));
        assert_eq!(site.spawn(example("hello", "")).succeeds(), "HELLO\n");

        let _hub = site.serve("hub 202");
        let mut server = site.serve_as(example("sql", "serve 1 shop.db --hub 202"));
        until("it has checked in", || site.json("oper 202 DCLIENT --json")["registered"] == 1);
        assert!(site.spawn(example("sql", "run 1 SELECT(6*7)")).succeeds().contains("[42]"));
        server.terminate();
        until("the statement is logged", || records_at_hub(&site) == 1);
    }
}

/// Compiles a release's C examples against `library`, then runs `before_running`, then them.
fn c_examples_work(site: &Site, release: &Release, library: CLibrary, before_running: impl Fn()) {
    let examples = release.source.join("bindings/c/examples");
    let [echo, hello, peer] =
        ["echo.c", "hello.c", "peer.c"].map(|name| library.compile(examples.join(name)));
    before_running();
    let _servers = [program(echo, ""), program(&peer, "target 8"), crossmem("hub 202")]
        .map(|server| site.serve_as(server));
    assert_eq!(site.spawn(program(hello, "")).succeeds(), "hello\n");
    assert_eq!(site.spawn(program(peer, "call 8 quiet 1 202")).succeeds(), "QUIET\n");
    assert_eq!(records_at_hub(site), 1);
}

fn released_library<'a>(site: &'a Site, release: &Release) -> CLibrary<'a> {
    CLibrary::install_from(site, &release.source.join("bindings/c"), &release.built)
}

#[test]
fn the_c_examples() {
    for release in releases() {
        let site = Site::new();
        c_examples_work(&site, release, CLibrary::install(&site), || ());
    }
}

#[test]
fn c_programs_with_the_released_library_work_with_todays_svcd() {
    for release in releases() {
        let site = Site::new();
        c_examples_work(&site, release, released_library(&site, release), || ());
    }
}

#[test]
fn c_programs_survive_an_upgrade_of_their_shared_library() {
    for release in releases() {
        let site = Site::new();
        let upgrade = || drop(CLibrary::install(&site));
        c_examples_work(&site, release, released_library(&site, release), upgrade);
    }
}

#[test]
fn the_python_examples() {
    for release in releases() {
        let interpreter = python::environment();
        let example = |name, arguments: &str| {
            let mut command = python::with_package(&interpreter);
            command.arg(release.source.join("bindings/python/examples").join(name));
            command.args(arguments.split_whitespace());
            command
        };
        let site = Site::new();
        assert_eq!(site.spawn(example("arrays.py", "")).succeeds(), "3.0\n");
        let _hub = site.serve("hub 202");
        let _target = site.spawn(example("peer.py", "target 8"));
        until("it has registered", || site.ids().len() == 2);
        assert_eq!(site.spawn(example("peer.py", "call 8 quiet 1 202")).succeeds(), "QUIET\n");
        site.write("trace", "CMD,FILE\nL3,1\nA1,2\n");
        site.spawn(example("log_trace.py", "trace 2 202")).succeeds();
        assert_eq!(records_at_hub(&site), 3);
    }
}
