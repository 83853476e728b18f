//! The CPUs.

use std::fs::read_to_string;

use anyhow::{Context, Result};
use crossmem::Error;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The sender's CPU and the receiver's: those asked for, or the first two that share no core.
pub fn choose_cpus(asked: &[usize]) -> Result<[usize; 2]> {
    let mask = sched_getaffinity(THIS_THREAD)?;
    let allowed: Vec<usize> =
        (0..CpuSet::count()).filter(|&cpu| mask.is_set(cpu) == Ok(true)).collect();
    let core = |cpu: usize| {
        read_to_string(format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"))
            .ok()
    };
    match (asked, &allowed[..]) {
        ([], [first, second, rest @ ..]) => {
            let apart = [second].into_iter().chain(rest).find(|&&cpu| core(cpu) != core(*first));
            Ok([*first, *apart.unwrap_or(second)])
        }
        ([], _) => {
            Err(Error::Invalid("the benchmark needs two CPUs, and may use only one".into()).into())
        }
        ([one, other], _) if one != other && allowed.contains(one) && allowed.contains(other) => {
            Ok([*one, *other])
        }
        _ => {
            Err(Error::Invalid(format!("--cores takes two different CPUs out of {allowed:?}"))
                .into())
        }
    }
}

pub fn pin(cpus: &[usize]) -> Result<()> {
    let mut mask = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| mask.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &mask).with_context(|| format!("cannot run on CPUs {cpus:?}"))
}

/// The processor and the kernel, for the results' heading.
pub fn describe() -> String {
    let cpus = read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or(std::env::consts::ARCH, |found| found.1);
    let release = read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("{model}, Linux {}", release.split(['-', '\n']).next().unwrap_or_default())
}
