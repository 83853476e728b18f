//! The gateway's unit, and systemd's cleaning of old files.

use std::process::Command;

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};

use super::rig::*;
use crate::fixture::*;

const UNIT: &str = include_str!("../../../systemd/crossmem-gateway.service");

/// The node's name, when the unit's command runs on such a host.
fn node_on(host: &'static str, broker: &Broker) -> String {
    let line = UNIT.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let arguments = line.split_once(' ').unwrap().1.replace("%l", host.split('.').next().unwrap());
    let command = crossmem(&arguments.replace("$GATEWAY_FLAGS", &format!("--nats {}", broker.url)));
    let rename = move || {
        unshare(CloneFlags::CLONE_NEWUTS)?;
        // SAFETY: the pointer and the length are those of one string.
        Errno::result(unsafe { libc::sethostname(host.as_ptr().cast(), host.len()) }).map(drop)
    };
    // SAFETY: the closure makes only system calls.
    let log = join(&Site::new(), unsafe { before_exec(command, rename) }).log();
    log.split_once(" is active").unwrap().0.rsplit(' ').next().unwrap().into()
}

#[test]
fn the_unit_starts_on_any_host_name() {
    if has_namespaces() {
        let broker = Broker::new();
        for (host, node) in [
            ("Exactly-32-characters-in-a-label.example.org", "Exactly-32-characters-in-a-label"),
            // A stream has the node's name, so these must not change from release to release.
            ("production-europe-west4-database-pool-1", "production-europe-west4-7c5e3e1e"),
            ("production-europe-west4-database-pool-2", "production-europe-west4-09745284"),
        ] {
            assert_eq!(node_on(host, &broker), node);
        }
    }
}

#[test]
fn cleaning_old_files_spares_the_gateways_lock_and_svcds_mark() {
    let is_there = Command::new("systemd-tmpfiles").arg("--version").output().is_ok();
    if require("systemd-tmpfiles", is_there) {
        let (broker, mut site) = (Broker::new(), Site::without_svcd());
        let mut managed = crossmem("svcd");
        managed.env("NOTIFY_SOCKET", site.root().join("manager"));
        site.start_svcd_as(managed);
        let arguments = |name| format!("gateway --node {name} --nats {}", broker.url);
        let first = join(&site, crossmem(&arguments("a")));
        // So that it cannot put anything back.
        first.freeze();
        site.write("run/litter", "");
        site.write("clean.conf", format!("e {} - - - 0\n", site.svc.dir().display()));
        let rule = site.root().join("clean.conf");
        site.spawn(program("systemd-tmpfiles", &format!("--clean {}", rule.display()))).succeeds();
        let exists = |name| site.svc.dir().join(name).exists();
        let kept = ["litter", "svc249/gateway.lock", "svc249/managed"].map(exists);
        assert_eq!(kept, [false, true, true]);
        site.run(&arguments("b")).exits(1, &["another gateway serves"]);
    }
}

#[test]
fn a_deleted_lock_is_taken_again_and_one_gateway_is_left() {
    let broker = Broker::new();
    let mut a = Node::new("a", &broker.url);
    let lock = a.svc.dir().join("svc249/gateway.lock");
    let second = format!("gateway --node b --nats {}", broker.url);
    std::fs::remove_file(&lock).unwrap();
    a.logs("gateway.lock was deleted");
    a.run(&second).exits(1, &["another gateway serves"]);

    a.gateway.freeze();
    std::fs::remove_file(&lock).unwrap();
    let mut quicker = join(&a, crossmem(&second));
    a.gateway.thaw();
    a.gateway.exits(1, &["another gateway serves"]);
    assert!(!quicker.has_ended());
}
