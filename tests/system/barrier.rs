//! The heavy barrier holds on a CPU that Linux leaves out of `membarrier(2)`, after a thread's exit.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossmem::daemon::{enable_barriers, heavy_barrier, light_barrier};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::fixture::*;

const OVER: u64 = u64::MAX;

fn pin(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
}

/// Each on a cache line of its own, and shared with forked children.
fn shared_words<const N: usize>() -> [&'static AtomicU64; N] {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel picks the address.
    let base = unsafe { libc::mmap(std::ptr::null_mut(), 256 * N, access, flags, -1, 0) };
    assert_ne!(base, libc::MAP_FAILED);
    // SAFETY: each word is aligned and within the mapping, which stays.
    std::array::from_fn(|index| unsafe { &*base.byte_add(256 * index).cast() })
}

fn await_least(word: &AtomicU64, least: u64) -> u64 {
    std::iter::repeat_with(|| word.load(Acquire)).find(|&value| value >= least).unwrap()
}

#[test]
fn of_two_processes_that_store_and_then_load_one_sees_the_other() {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus = Vec::from_iter((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)));
    if !require("two CPUs", cpus.len() >= 2) {
        return;
    }
    let site = Site::without_svcd();
    let mut pair = site.actor(|cue| {
        let cpus: Vec<usize> = cue.hear();
        let [light, heavy, begun, finished, seen] = shared_words();
        let child = split();
        enable_barriers().unwrap();
        pin(cpus[usize::from(child.is_some())]);
        let Some(child) = child else {
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL).unwrap();
            let uncached = Vec::from_iter((0..1 << 22).map(AtomicU64::new));
            for round in (1..).take_while(|&round| await_least(begun, round) != OVER) {
                // Slow stores ahead of it keep this one in the CPU's buffer for longer.
                for step in 48 * round..48 * (round + 1) {
                    uncached[step as usize * 2_654_435_761 % (1 << 22)].store(round, Relaxed);
                }
                light.store(round, Relaxed);
                light_barrier();
                seen.store(heavy.load(Relaxed), Relaxed);
                if round % 200 == 1 {
                    std::thread::spawn(|| {}).join().unwrap();
                }
                finished.store(round, Release);
            }
            std::process::exit(0);
        };
        let mut broken = 0;
        for round in rounds(300).map(|round| round + 1) {
            begun.store(round, Release);
            (0..round % 1000).for_each(|step| _ = std::hint::black_box(step));
            heavy.store(round, Relaxed);
            heavy_barrier();
            let saw_light = light.load(Relaxed) == round;
            await_least(finished, round);
            broken += u32::from(!saw_light && seen.load(Relaxed) != round);
        }
        begun.store(OVER, Release);
        nix::sys::wait::waitpid(child, None).unwrap();
        assert_eq!(broken, 0);
    });
    pair.tell(cpus);
    pair.succeeds();
}
