//! svcd's files: one svcd owns them, and puts back what is deleted.

use std::fs;

use crate::fixture::*;

/// After `damage`, old and new clients reach the same target, also through the next svcd.
fn assert_restored(damage: fn(&mut Site)) {
    let mut site = Site::new();
    let echo = site.serve("echo 7");
    let (veteran, table) = (site.client(), site.table_file());
    let size = table.metadata().unwrap().len();
    damage(&mut site);
    assert_echoes(&veteran, b"meanwhile");
    let targets = site.svc.dir().join("svc249/targets");
    until("everything is back", || {
        table.metadata().is_ok_and(|table| table.len() == size)
            && site.socket_file().exists()
            && fs::read_dir(&targets).is_ok_and(|sockets| sockets.count() == 1)
            && site.svc.targets().is_ok()
    });
    for _ in 0..2 {
        assert_echoes(&site.client(), b"a new client");
        assert_echoes(&veteran, b"an old client");
        assert_eq!((site.entry().pid(), site.entry().is_stale()), (echo.pid(), false));
        site.svcd().kill();
        site.start_svcd();
    }
}

#[test]
fn a_deleted_table_is_restored() {
    assert_restored(|site| fs::remove_file(site.table_file()).unwrap());
}

#[test]
fn a_truncated_table_is_restored() {
    assert_restored(|site| {
        site.svcd().until_asleep();
        drop(fs::File::create(site.table_file()).unwrap());
    });
}

#[test]
fn a_deleted_socket_is_restored() {
    assert_restored(|site| fs::remove_file(site.socket_file()).unwrap());
}

#[test]
fn a_deleted_folder_is_restored() {
    assert_restored(|site| {
        site.svcd().freeze();
        fs::remove_dir_all(site.svc.dir()).unwrap();
        site.svcd().thaw();
    });
}

#[test]
fn a_targets_deleted_socket_is_restored() {
    assert_restored(|site| {
        let sockets = fs::read_dir(site.svc.dir().join("svc249/targets")).unwrap();
        sockets.for_each(|socket| fs::remove_file(socket.unwrap().path()).unwrap());
    });
}

#[test]
fn of_svcds_that_race_one_wins_and_the_losers_damage_nothing() {
    let site = Site::without_svcd();
    let mut rivals: Vec<_> = (0..4).map(|_| site.run("svcd")).collect();
    until("one answers", || site.svc.targets().is_ok());
    let _echo = site.serve("echo 7");
    until("one is left", || {
        rivals.retain_mut(|rival| {
            let lost = rival.has_ended();
            lost.then(|| rival.exits(1, &["already running"]));
            !lost
        });
        rivals.len() == 1
    });
    assert_echoes(&site.client(), b"hello");
    assert!(!rivals[0].log().contains("restoring"));
}

#[test]
fn a_second_svcd_is_refused_even_when_the_folder_has_been_deleted() {
    let mut site = Site::new();
    let _echo = site.serve("echo 7");
    site.svcd().freeze();
    fs::remove_dir_all(site.svc.dir()).unwrap();
    site.run("svcd").exits(1, &["already running"]);
    site.svcd().thaw();
    until("the first is back", || site.svc.targets().is_ok());
    assert_echoes(&site.client(), b"hello");
}
