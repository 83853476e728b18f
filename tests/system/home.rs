//! svcd's files: one svcd owns them, and puts back what is deleted.

use std::fs;
use std::os::unix::fs::FileExt;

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

#[test]
fn a_truncated_lock_file_is_restored() {
    let site = Site::new();
    let echo = site.serve("echo 7");
    // A target that reads the epoch before it is back gets SIGBUS.
    echo.freeze();
    let lock = fs::File::create(site.svc.dir().join("svc249/svcd.lock")).unwrap();
    until("the epoch is back", || lock.metadata().unwrap().len() == 8);
    echo.thaw();
    let _newcomer = site.serve("echo 8");
    assert_echoes(&site.client(), b"hello");
}

#[test]
fn a_table_of_another_version_is_refused_by_readers_and_rebuilt_by_the_next_svcd() {
    let mut site = Site::new();
    let echo = site.serve("echo 7");
    let table = fs::File::options().read(true).write(true).open(site.table_file()).unwrap();
    let mut ours = [0; 4];
    table.read_exact_at(&mut ours, 4).unwrap();
    table.write_all_at(&9999_u32.to_ne_bytes(), 4).unwrap();
    site.run("ids").exits(1, &["version 9999", &format!("version {},", u32::from_ne_bytes(ours))]);
    site.svcd().kill();
    site.start_svcd();
    assert_echoes(&site.client(), b"hello");
    assert_eq!(site.entry().pid(), echo.pid());
}
