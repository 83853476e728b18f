//! `crossmem analyze` on the logs of a real PostgreSQL.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::fixture::*;

/// It refuses to run as root.
const NOBODY: u32 = 65_534;
const SCRIPT: &str = "
CREATE TABLE pets (id int PRIMARY KEY, name text);
INSERT INTO pets VALUES (1, 'a
b'), (2, 'c, \"d\"');
INSERT INTO pets VALUES (3, 'e');
INSERT INTO pets VALUES (3, 'twice');
SELECT pg_sleep(0.3)
  FROM pets WHERE id IN (1, 7, 8);
SELECT * FROM nowhere;
";
const UPDATE: &str = "UPDATE pets SET name = name WHERE id = ?";

/// The installed programs, or else the distribution's, unpacked on first use without root.
fn programs() -> PathBuf {
    let home = build_folder("postgresql");
    fs::create_dir_all(&home).unwrap();
    let lock = File::create(home.join("lock")).unwrap();
    lock.lock().unwrap();
    let find = || {
        let versions =
            [Path::new("/"), &home].map(|root| root.join("usr/lib/postgresql").read_dir());
        let folders =
            versions.into_iter().flatten().flatten().flatten().map(|one| one.path().join("bin"));
        let path = std::env::var_os("PATH").unwrap_or_default();
        let is_whole =
            |bin: &PathBuf| ["initdb", "psql", "pgbench"].iter().all(|one| bin.join(one).exists());
        folders.chain(std::env::split_paths(&path)).find(is_whole)
    };
    if find().is_none() {
        let unpack = r#"v=$(apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-\([0-9]*\)$/\1/p') &&
            apt-get download postgresql-$v postgresql-client-$v libpq5 &&
            for package in *.deb; do dpkg-deb --extract "$package" .; done &&
            cp -a usr/lib/*/libpq.so* usr/lib/postgresql/$v/lib"#;
        run_to_end(Command::new("sh").args(["-c", unpack]).current_dir(&home));
    }
    find().expect("the packages hold no such programs")
}

/// Runs the script and 20 updates in each protocol, and leaves the logs in `data/log`.
fn run_server(site: &Site, settings: &[&str]) {
    let mut bin = programs();
    let as_root = nix::unistd::geteuid().is_root();
    if as_root && bin.starts_with(build_folder("postgresql")) {
        // Another user may not reach the build folder.
        let root = build_folder("postgresql");
        site.spawn(program("cp", &format!("-a {}/usr .", root.display()))).succeeds();
        bin = site.root().join(bin.strip_prefix(root).unwrap());
    }
    fs::set_permissions(site.root(), fs::Permissions::from_mode(0o777)).unwrap();
    let command = |name: &str, arguments: &str| {
        let mut command = program(bin.join(name), arguments);
        command.env("LD_LIBRARY_PATH", bin.join("../lib")).env("PGHOST", site.root());
        command.env("PGUSER", "ann").env("PGDATABASE", "postgres").env_remove("PGPORT");
        if as_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    site.spawn(command("initdb", "--no-sync --locale=C --encoding=UTF8 -U ann -A trust data"))
        .succeeds();
    let mut server = command(
        "postgres",
        "-D data -F -c listen_addresses= -c logging_collector=on -c log_filename=pg.log",
    );
    server.arg("-k").arg(site.root()).args(settings.iter().flat_map(|setting| ["-c", setting]));
    let mut server = site.spawn(server);
    let state = || fs::read_to_string(site.root().join("data/postmaster.pid")).unwrap_or_default();
    until("PostgreSQL is ready", || state().contains("ready"));
    site.write("script", SCRIPT);
    site.spawn(command("psql", "-X -f script")).succeeds();
    site.write("update", "\\set id random(1, 3)\nUPDATE pets SET name = name WHERE id = :id;\n");
    for protocol in ["simple", "extended", "prepared"] {
        site.spawn(command("pgbench", &format!("-n -c 2 -t 10 -f update -M {protocol}")))
            .succeeds();
    }
    server.signal(Signal::SIGINT);
    server.succeeds();
    let is_whole =
        |log: fs::DirEntry| fs::read_to_string(log.path()).unwrap().contains("is shut down");
    until("the logs are whole", || {
        site.root().join("data/log").read_dir().unwrap().flatten().all(is_whole)
    });
}

/// Checks the answers, and gives the reports.
fn check(site: &Site, file: &str) -> [Value; 2] {
    let top = site.json(&format!("analyze {file} --format json"));
    assert_eq!(top[0]["STATEMENT"], "SELECT pg_sleep(?) FROM pets WHERE id IN (...)", "{file}");
    assert!(top[0]["SUM(ADADURA)"].as_f64() >= Some(0.3));
    let count = |text: &str| {
        &top.as_array().unwrap().iter().find(|row| row["STATEMENT"] == text).unwrap()["SUM(COMMANDS)"]
    };
    assert_eq!([count(UPDATE), count("INSERT INTO pets VALUES (...)")], [60, 3], "{file}");
    assert_eq!(super::total(&top), 66, "{file}: {top}");
    let failed =
        site.run(&format!("analyze {file} --report failed-statements --format csv")).succeeds();
    assert!(
        failed
            .ends_with("\n23505,INSERT INTO pets VALUES (...),1\n42P01,SELECT * FROM nowhere,1\n"),
        "{file}: {failed}"
    );
    [top, site.json(&format!("analyze {file} --report summary-by-file --format json"))]
}

#[test]
fn each_format_gives_the_same_ranked_answer() {
    let site = Site::new();
    let version = run_to_end(&mut program(programs().join("postgres"), "--version"));
    let has_json = version.split([' ', '.']).find_map(|word| word.parse::<u32>().ok()) >= Some(15);
    let formats = if has_json {
        "log_destination=stderr,csvlog,jsonlog"
    } else {
        "log_destination=stderr,csvlog"
    };
    let prefix = "log_line_prefix=%m [%p] %q%u@%d %e ";
    run_server(
        &site,
        &[formats, prefix, "log_min_duration_statement=0", "log_timezone=Asia/Tokyo"],
    );
    let reports = check(&site, "data/log/pg.log");
    assert_eq!(check(&site, "data/log/pg.csv"), reports);
    if has_json {
        assert_eq!(check(&site, "data/log/pg.json"), reports);
    }

    let log = fs::read_to_string(site.root().join("data/log/pg.log")).unwrap();
    let runs =
        log.lines().filter(|line| line.contains("ms  statement") || line.contains("ms  execute"));
    let millis = |line: &str| {
        line.split_once("duration: ").unwrap().1.split(' ').next().unwrap().parse::<f64>()
    };
    let seconds =
        reports[0].as_array().unwrap().iter().map(|row| row["SUM(ADADURA)"].as_f64().unwrap());
    assert!(
        (1e3 * seconds.sum::<f64>() - runs.map(|line| millis(line).unwrap()).sum::<f64>()).abs()
            < 1e-6
    );

    let _hub = site.hub("7");
    site.run("oper 7 START=top-statements").succeeds();
    site.run("nucleus 1 --review 7 --input data/log/pg.csv").succeeds();
    assert_eq!(site.json("report 7 top-statements --format json"), reports[0]);
    let minutes = site.json("analyze data/log/pg.log --report commands-by-minute --format json");
    let written = fs::metadata(site.root().join("data/log/pg.log")).unwrap().modified().unwrap();
    let minute = crossmem_engine::record::Field::StartTime
        .parse_value(minutes[0]["MINUTE"].as_str().unwrap());
    let Ok(crossmem_engine::record::Value::Time(minute)) = minute else { panic!("{minutes}") };
    assert!(written.duration_since(minute).unwrap().as_secs() < 600);
}

#[test]
fn statements_that_are_logged_apart_from_their_durations_count_once() {
    let site = Site::without_svcd();
    let prefix = "log_line_prefix=%t [%p]: [%l-1] user=%u,db=%d,app=%a,client=%h ";
    run_server(
        &site,
        &[prefix, "log_statement=all", "log_duration=on", "log_error_verbosity=verbose"],
    );
    check(&site, "data/log/pg.log");
}
