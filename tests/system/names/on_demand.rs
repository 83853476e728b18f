//! svcd, when nobody has started it.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::sys::signal::{Signal, kill};

use super::*;

fn log(site: &Site) -> String {
    fs::read_to_string(site.svc.dir().join("svc249/svcd.log")).unwrap_or_default()
}

#[test]
fn the_first_examples_work_in_either_order() {
    let rust = || {
        [env!("CARGO_BIN_EXE_shout-tested"), env!("CARGO_BIN_EXE_hello-tested")].map(Command::new)
    };
    let python = || ["shout.py", "hello.py"].map(|name| python::example(name, &[]));
    for (examples, is_server_first) in
        [(rust(), true), (rust(), false), (python(), true), (python(), false)]
    {
        let site = Site::without_svcd();
        let [shout, hello] = examples.map(alone);
        let [first, second] = if is_server_first { [shout, hello] } else { [hello, shout] };
        let first = site.spawn(first);
        until("it has started svcd", || site.svcd_pid().is_some());
        let mut both = [first, site.spawn(second)];
        assert_eq!(both[usize::from(is_server_first)].succeeds(), "HELLO\n");
    }
}

#[test]
fn fifty_programs_that_race_start_one_daemon_that_has_nothing_of_theirs() {
    let site = Site::without_svcd();
    let start = |number| {
        // A descriptor that is not closed on exec.
        let mut shell = Command::new("sh");
        shell.args(["-c", "exec \"$0\" echo name-$1 9>inherited", COMMAND, &format!("{number}")]);
        site.spawn(shell)
    };
    let _echoes = Vec::from_iter((0..50).map(start));
    until("all have registered", || site.svc.targets().is_ok_and(|all| all.len() == 50));
    assert_eq!(log(&site).matches("svcd is serving").count(), 1, "{}", log(&site));
    let pid = site.svcd_pid().unwrap();
    assert_eq!(fs::read_link(format!("/proc/{pid}/cwd")).unwrap(), Path::new("/"));
    assert_ne!(nix::unistd::getsid(Some(pid)), nix::unistd::getsid(None));
    let files = fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .flatten()
        .flat_map(|fd| fs::read_link(fd.path()));
    assert_eq!(files.filter(|file| file.parent() == Some(site.root())).count(), 0);
}

#[test]
fn it_is_replaced_when_it_dies_gives_way_and_ends_when_unused() {
    let mut site = Site::without_svcd();
    let mut echo = site.run("echo models/small");
    let client = client(&site).connect().unwrap();
    let first = site.svcd_pid().unwrap();
    kill(first, Signal::SIGKILL).unwrap();
    assert_echoes(&client, b"meanwhile");
    until("there is another", || site.svcd_pid().is_some_and(|pid| pid != first));

    site.start_svcd();
    let by_hand = site.svcd().pid() as i32;
    until("it has given way", || site.svcd_pid().is_some_and(|pid| pid.as_raw() == by_hand));
    site.svc.wait_for(NAME, PATIENCE).unwrap();
    site.svcd().terminate();
    site.svc.wait_for(NAME, PATIENCE).unwrap();

    echo.terminate();
    until("it ends", || log(&site).contains("nobody uses it") && !site.socket_file().exists());
}

#[test]
fn it_does_not_start_where_it_should_not() {
    let mut site = Site::without_svcd();
    let refuses = |site: &Site, command, why| {
        site.spawn(command).end_input().exits(1, &["response 213", why])
    };
    let call = || crossmem("call name --patience 0");
    let mut forbidden = call();
    forbidden.env("CROSSMEM_ON_DEMAND", "no");
    refuses(&site, forbidden, "CROSSMEM_ON_DEMAND");
    refuses(&site, crossmem("call 7"), "not running");

    let mut managed = crossmem("svcd");
    managed.env("NOTIFY_SOCKET", site.root().join("manager"));
    site.start_svcd_as(managed);
    site.svcd().kill();
    refuses(&site, call(), "service manager");
    site.start_svcd();
    site.svcd().terminate();
    fs::set_permissions(site.svc.dir().join("svc249"), fs::Permissions::from_mode(0o770)).unwrap();
    refuses(&site, call(), "a group shares");
    assert_eq!(log(&site), "");
}

#[test]
fn a_rust_program_finds_a_daemon_or_says_how_to_get_one() {
    let site = Site::without_svcd();
    // Away from the programs that cargo has built.
    let moved = site.root().join("program");
    fs::copy("/proc/self/exe", &moved).unwrap();
    let register = |variable: &str, value: &Path| {
        let script =
            script(|_| drop(Target::register_as(NAME).map_err(|error| error.to_string()).unwrap()));
        let mut command = Command::new("sh");
        // A thread that forks while the copy is written keeps it busy for a moment.
        command.args(["-c", "until \"$0\" --list >/dev/null 2>&1; do :; done; exec \"$0\" \"$@\""]);
        command.arg(&moved).args(script.get_args());
        command.envs(script.get_envs().filter_map(|(key, value)| Some((key, value?))));
        let mut command = alone(command);
        command.env(variable, value);
        site.spawn(command)
    };
    register("UNRELATED", &moved).exits(101, &["cargo install"]);
    register("CROSSMEM_SVCD", "/bin/false".as_ref())
        .exits(101, &["cannot start svcd as /bin/false"]);
    symlink(COMMAND, site.root().join("crossmem")).unwrap();
    register("UNRELATED", &moved).succeeds();
}
