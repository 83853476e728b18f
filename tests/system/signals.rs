//! A signal neither ends a wait, nor fails it, nor makes it start over.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossmem::{Client, Error, Svc, Target};
use crossmem_svcd::Svcd;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::fixture::*;

static HANDLED: AtomicU32 = AtomicU32::new(0);

/// From now on, every other thread of this process is interrupted about twice a millisecond.
fn start_hail() {
    extern "C" fn count(_: libc::c_int) {
        HANDLED.fetch_add(1, SeqCst);
    }
    let without_restart =
        SigAction::new(SigHandler::Handler(count), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler only touches an atomic.
    unsafe { sigaction(Signal::SIGUSR1, &without_restart) }.unwrap();
    std::thread::spawn(|| {
        SigSet::from(Signal::SIGUSR1).thread_block().unwrap();
        loop {
            for thread in fs::read_dir("/proc/self/task").unwrap().flatten() {
                let thread: i32 = thread.file_name().to_string_lossy().parse().unwrap();
                // SAFETY: tgkill takes no pointers, and reaches only this process's threads.
                unsafe {
                    libc::syscall(libc::SYS_tgkill, std::process::id(), thread, libc::SIGUSR1)
                };
            }
            std::thread::sleep(Duration::from_micros(500));
        }
    });
}

/// Has the test hold up `party`, until `wait` has been interrupted many times.
fn held_up_by<T>(cue: &mut Cue, party: &str, wait: impl FnOnce() -> T) -> T {
    cue.tell(party);
    cue.wait();
    let is_released = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            SigSet::from(Signal::SIGUSR1).thread_block().unwrap();
            let before = HANDLED.load(SeqCst);
            until("signals have come", || HANDLED.load(SeqCst) > before + 20);
            is_released.store(true, SeqCst);
            cue.go();
        });
        let outcome = wait();
        assert!(is_released.load(SeqCst), "a wait for {party} ended early");
        outcome
    })
}

/// The signals come far more often than the timeout, so one that started over would hang.
fn assert_times_out(wait: impl FnOnce(Duration) -> Option<Error>) {
    let started = Instant::now();
    assert!(matches!(wait(BRIEFLY), Some(Error::TimedOut | Error::BuffersFull)));
    assert!(started.elapsed() >= BRIEFLY);
}

fn wait_in_every_way(cue: &mut Cue) {
    let wait = WAITS[cue.hear::<usize>()];
    start_hail();
    held_up_by(cue, "svcd", || Svc::default().targets()).unwrap();
    let client = held_up_by(cue, "svcd", || Client::options(ID).wait(wait).connect()).unwrap();
    let target = held_up_by(cue, "svcd", || Target::options(8).wait(wait).register()).unwrap();
    assert_eq!(&*held_up_by(cue, "a client", || target.receive()).unwrap(), b"at last");
    assert_eq!(&*held_up_by(cue, "the sink", || client.call(b"hello")).unwrap(), b"hello");
    held_up_by(cue, "the sink", || client.post(b"").and_then(|()| client.flush())).unwrap();
    let overfill = || (1..3).try_for_each(|number| client.post(&message(number, 8192)));
    held_up_by(cue, "the sink", overfill).unwrap();
    assert_eq!(posts_received(&client), 3);

    assert_times_out(|timeout| target.receive_timeout(timeout).err());
    let unserved = Client::options(8).wait(wait).connect().unwrap();
    assert_times_out(|timeout| unserved.call_timeout(b"", timeout).err());
    unserved.post(&[0; 65_536]).unwrap();
    assert_times_out(|timeout| unserved.flush_timeout(timeout).err());
    assert_times_out(|timeout| unserved.loan_timeout(4096, timeout).err());
    cue.tell("nobody");
}

#[test]
fn signals_interrupt_every_kind_of_wait_in_every_mode() {
    for wait in 0..WAITS.len() {
        let mut site = Site::new();
        let sink = Sink::SMALL.start(&site);
        let mut actor = site.actor(wait_in_every_way);
        actor.tell(wait);
        loop {
            let obstacle = match &*actor.hear::<String>() {
                "nobody" => break,
                "svcd" => Some(&*site.svcd()),
                "the sink" => Some(&sink),
                _ => None,
            };
            obstacle.inspect(|obstacle| obstacle.freeze());
            actor.pause();
            match obstacle {
                Some(obstacle) => obstacle.thaw(),
                None => {
                    Client::options(8).svc(&site.svc).connect().unwrap().post(b"at last").unwrap()
                }
            }
        }
        actor.succeeds();
    }
}

#[test]
fn signals_neither_hasten_nor_hold_up_an_embedded_svcd() {
    let site = Site::without_svcd();
    let _svcd = site.ready_actor(|cue| {
        start_hail();
        let _svcd = Svcd::start(&Svc::default()).unwrap();
        cue.pause();
    });
    let timeout = 10 * BRIEFLY;
    let _sink = Sink { timeout, ..Sink::SMALL }.start(&site);
    let started = Instant::now();
    site.let_timeouts_pass(1);
    assert!(started.elapsed() >= timeout);
}
