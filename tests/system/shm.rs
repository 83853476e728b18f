//! A tiny or full `/dev/shm`, which only svcd sees: it has a mount namespace of its own.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;

use crossmem::Target;
use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sys::stat::Mode;

use crate::fixture::*;

/// Another program already has one page and one file of it.
fn svcd_with_shm(options: &'static CStr) -> Command {
    let replace_shm = move || {
        enter_mount_namespace()?;
        mount(Some(c"tmpfs"), c"/dev/shm", Some(c"tmpfs"), MsFlags::empty(), Some(options))?;
        let page = open(c"/dev/shm/page", OFlag::O_CREAT | OFlag::O_WRONLY, Mode::S_IRUSR)?;
        nix::unistd::write(page, b"taken").map(drop)
    };
    // SAFETY: the closure makes only system calls.
    unsafe { before_exec(crossmem("svcd"), replace_shm) }
}

/// Starts a svcd whose `/dev/shm` then fills up. Gives the path to that.
fn start_and_fill(site: &mut Site) -> PathBuf {
    site.start_svcd_as(svcd_with_shm(c"size=2m"));
    let shm = PathBuf::from(format!("/proc/{}/root/dev/shm", site.svcd().pid()));
    let mut filler = File::create(shm.join("filler")).unwrap();
    let filled = std::io::Write::write_all(&mut filler, &vec![1; 2 << 20]);
    assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    shm
}

#[test]
fn svcd_names_a_shm_that_is_full_or_too_small_for_its_table() {
    if !has_namespaces() {
        return;
    }
    let mut site = Site::without_svcd();
    for options in [c"size=4k", c"size=1m", c"nr_inodes=2"] {
        site.spawn(svcd_with_shm(options)).exits(1, &["/dev/shm", "No space left"]);
    }
    site.start_svcd();
    assert!(site.ids().is_empty());
}

#[test]
fn a_shm_that_fills_up_later_stops_nothing() {
    if !has_namespaces() {
        return;
    }
    let mut site = Site::without_svcd();
    start_and_fill(&mut site);
    let _sink = Sink::DEFAULT.start(&site);
    // Their rows lie on pages of the table that nobody has touched.
    let register = |id| Target::options(id).svc(&site.svc).register().unwrap();
    let _targets: Vec<_> = (100..150).map(register).collect();
    assert_eq!(site.ids().len(), 51);
    assert_echoes(&site.client(), &message(0, 65_536));
}

#[test]
fn svcd_names_a_shm_that_is_too_full_to_restore_its_table_and_traffic_goes_on() {
    if !has_namespaces() {
        return;
    }
    let mut site = Site::without_svcd();
    let shm = start_and_fill(&mut site);
    let _sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    fs::remove_file(shm.join(site.table_file().file_name().unwrap())).unwrap();
    site.svcd().exits(1, &["/dev/shm", "No space left"]);
    assert_echoes(&client, &message(0, 65_536));
    site.start_svcd();
    assert_echoes(&site.client(), b"hello");
}
