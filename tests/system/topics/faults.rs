//! Deaths, restarts and garbage.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crossmem::Error;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::*;

fn publish_100_and_pause(cue: &mut Cue) {
    let publisher = Publisher::new(TOPIC).unwrap();
    publish(&publisher, 0..100, 1000);
    cue.pause();
}

#[test]
fn a_dead_publishers_messages_come_before_those_of_its_successor() {
    let site = Site::new();
    let [all, latest] =
        [false, true].map(|latest| subscriber(&site).latest(latest).create().unwrap());
    (0..3).for_each(|_| site.ready_actor(publish_100_and_pause).kill());
    (0..3).for_each(|_| assert_eq!(account(&all, 0, 100), 100));
    let mut received = 0;
    until("the newest has come", || {
        received += u64::from(latest.try_receive().unwrap().is_some());
        received + latest.missed() == 300
    });
    assert!(all.try_receive().unwrap().is_none());
    drop(latest);
    until("the logs are freed", || info(&site).memory() == 0);
    assert_eq!(info(&site).messages(), 300);
}

#[test]
fn few_dead_logs_are_kept_for_a_frozen_subscriber_and_the_rest_count_as_missed() {
    let site = Site::new();
    let mut frozen = site.ready_actor(|cue| {
        let subscriber = Subscriber::new(TOPIC).unwrap();
        cue.go();
        let held = receive(&subscriber);
        cue.pause();
        (0..40).for_each(|_| drop(receive(&subscriber)));
        assert_eq!(subscriber.missed(), 59);
        assert_whole(&held);
    });
    for run in 0..10 {
        let publisher = publisher(&site).create().unwrap();
        publish(&publisher, 0..10, 500_000);
        if run == 0 {
            frozen.wait();
            frozen.freeze();
        }
    }
    until("only four are left", || info(&site).memory() < 21_000_000);
    assert_eq!(info(&site).subscribers().next().unwrap().missed(), 59);
    frozen.thaw();
    frozen.go();
    frozen.succeeds();
}

#[test]
fn traffic_goes_on_without_svcd_and_joining_with_the_next() {
    let mut site = Site::new();
    let (early, publisher) =
        (subscriber(&site).create().unwrap(), publisher(&site).create().unwrap());
    let mut frozen = site.ready_actor(|cue| {
        let subscriber = Subscriber::new(TOPIC).unwrap();
        cue.pause();
        assert_eq!(account(&subscriber, 0, 300), 300);
    });
    frozen.freeze();
    for (start, is_killed) in [(0, true), (100, false), (200, true)] {
        if is_killed {
            site.svcd().kill()
        } else {
            site.svcd().terminate()
        }
        publish(&publisher, start..start + 99, 1000);
        assert_eq!(account(&early, start, start + 99), 99);
        assert_eq!(response(subscriber(&site).create()), 213);
        site.start_svcd();
        let late = subscriber(&site).create().unwrap();
        publisher.wait_for_subscribers_timeout(3, PATIENCE).unwrap();
        publish(&publisher, start + 99..start + 100, 1000);
        assert_eq!([&early, &late].map(|one| receive(one).sequence()), [start + 99; 2]);
        assert!(
            info(&site)
                .subscribers()
                .any(|one| one.pid() == frozen.pid() && one.lag() == start + 100)
        );
    }
    frozen.thaw();
    frozen.go();
    frozen.succeeds();
    assert!(early.try_receive().unwrap().is_none());
}

#[test]
fn parties_start_svcd_and_another_when_it_dies() {
    let site = Site::without_svcd();
    let mut reader = site.run("subscribe news --count 2");
    until("it has joined", || site.svc.topics().is_ok_and(|topics| topics.len() == 1));
    site.run("publish news").feed("one\n").end_input().succeeds();
    until("it has printed", || reader.output() == b"one\n");
    let first = site.svcd_pid().unwrap();
    nix::sys::signal::kill(first, nix::sys::signal::Signal::SIGKILL).unwrap();
    until("another runs", || site.svcd_pid().is_some_and(|pid| pid != first));
    site.run("publish news --subscribers 1").feed("two\n").end_input().succeeds();
    assert_eq!(reader.succeeds(), "one\ntwo\n");
}

/// The start of each of this process's mappings of that file, and whether it is writable.
fn mappings(name: &str) -> Vec<(u64, bool)> {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let mapping = |line: &str| {
        (u64::from_str_radix(line.split('-').next().unwrap(), 16).unwrap(), line.contains(" rw-s "))
    };
    maps.lines().filter(|line| line.contains(name)).map(mapping).collect()
}

#[test]
fn a_subscriber_cannot_write_the_log_and_its_garbage_harms_no_other() {
    let site = Site::new();
    let (honest, publisher) =
        (subscriber(&site).create().unwrap(), publisher(&site).backlog(BACKLOG).create().unwrap());
    let mut faulty = site.ready_actor(|cue| {
        let subscriber = Subscriber::new(TOPIC).unwrap();
        cue.go();
        let sample = receive(&subscriber);
        assert!(mappings("crossmem-log").iter().all(|mapping| !mapping.1));
        let page = sample.as_ptr().map_addr(|address| address & !0xfff).cast_mut();
        // SAFETY: the call changes no memory.
        let status = unsafe { libc::mprotect(page.cast(), 1, libc::PROT_READ | libc::PROT_WRITE) };
        assert_ne!(status, 0);
        let memory = File::options().write(true).open("/proc/self/mem").unwrap();
        let own = [mappings("crossmem-seat"), mappings("crossmem-attention")].concat();
        assert_eq!(own.len(), 2);
        cue.go();
        cue.repeat(|round| {
            own.iter().for_each(|own| memory.write_all_at(&message(round, 4096), own.0).unwrap())
        });
        std::mem::forget((sample, subscriber));
    });
    publish(&publisher, 0..1, 3000);
    receive(&honest);
    faulty.wait();
    for number in rounds(300).map(|round| round + 1) {
        honest.arm().unwrap();
        publish(&publisher, number..number + 1, 3000);
        assert!(is_readable_within(&honest, PATIENCE));
        assert_eq!(account(&honest, number, number + 1), 1);
        assert!(number % 64 != 0 || info(&site).memory() < 2 << 20);
    }
    faulty.go();
    faulty.succeeds();
}

#[test]
fn a_publishers_garbage_ends_its_feed_and_no_other() {
    let site = Site::new();
    let (subscriber, honest) =
        (subscriber(&site).create().unwrap(), publisher(&site).create().unwrap());
    let mut faulty = site.ready_actor(|cue| {
        let publisher = Publisher::new(TOPIC).unwrap();
        let loan = publisher.loan(8).unwrap();
        let record = loan.as_ptr().addr() as u64 - 16;
        loan.publish().unwrap();
        File::options()
            .write(true)
            .open("/proc/self/mem")
            .unwrap()
            .write_all_at(&[0x77; 16], record)
            .unwrap();
        cue.pause();
    });
    assert!(
        matches!(subscriber.receive_timeout(PATIENCE), Err(Error::Protocol(why)) if why.contains("garbage"))
    );
    publish(&honest, 0..10, 100);
    assert_eq!(account(&subscriber, 0, 10), 10);
    faulty.go();
    faulty.succeeds();
}

#[test]
fn a_wrong_count_in_a_log_keeps_no_subscriber_awake() {
    let site = Site::new();
    let subscriber = subscriber(&site).create().unwrap();
    let _faulty = site.ready_actor(|cue| {
        let publisher = Publisher::new(TOPIC).unwrap();
        publish(&publisher, 0..1, 8);
        let files = std::fs::read_dir("/proc/self/fd").unwrap().flatten().map(|fd| fd.path());
        let mut logs = files.filter(|fd| {
            fd.read_link().is_ok_and(|file| file.to_string_lossy().contains("crossmem-log"))
        });
        File::options()
            .write(true)
            .open(logs.next().unwrap())
            .unwrap()
            .write_all_at(&[9], 256)
            .unwrap();
        cue.pause();
    });
    assert_eq!((receive(&subscriber).sequence(), info(&site).messages()), (0, 9));
    subscriber.arm().unwrap();
    assert!(!is_readable_within(&subscriber, std::time::Duration::ZERO));
}

#[test]
fn a_forked_child_is_refused_and_its_drops_change_nothing() {
    let site = Site::new();
    site.actor(|_| {
        let (subscriber, publisher) = (
            Subscriber::new(TOPIC).unwrap(),
            Publisher::options(TOPIC).backlog(BACKLOG).create().unwrap(),
        );
        publish(&publisher, 0..1, 3000);
        let held = receive(&subscriber);
        let Some(child) = split() else {
            assert!(matches!(
                (publisher.publish(b""), subscriber.receive()),
                (Err(Error::Forked), Err(Error::Forked))
            ));
            drop((held, subscriber, publisher));
            std::process::exit(0);
        };
        assert_eq!(
            nix::sys::wait::waitpid(child, None),
            Ok(nix::sys::wait::WaitStatus::Exited(child, 0))
        );
        publish(&publisher, 1..1000, 3000);
        account(&subscriber, 1, 1000);
        assert_whole(&held);
    })
    .succeeds();
}

#[test]
fn a_publisher_without_descriptors_loses_no_subscriber() {
    let site = Site::new();
    let mut starved = site.ready_actor(|cue| {
        let publisher = Publisher::new(TOPIC).unwrap();
        let most = getrlimit(Resource::RLIMIT_NOFILE).unwrap().0.min(200);
        setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
        let files = Vec::from_iter(std::iter::from_fn(|| File::open("/").ok()));
        cue.pause();
        assert!(publisher.subscribers().unwrap_err().to_string().contains("descriptors"));
        drop(files);
        assert_eq!(publisher.subscribers().unwrap(), 1);
        publish(&publisher, 0..1, 8);
    });
    let subscriber = subscriber(&site).create().unwrap();
    starved.go();
    assert_eq!(account(&subscriber, 0, 1), 1);
    starved.succeeds();
}
