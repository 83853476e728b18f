//! What an idle system costs.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use serde::Serialize;

use crate::cases::Entrant;
use crate::coordinator::Crew;
use crate::round::Pace;
use crate::stage::Actor;
use crate::transport::{Setup, Twist};

pub const CLIENTS: u32 = 100;
/// svcd is still tidying up after the clients' calls for this long.
const SETTLE: Duration = Duration::from_millis(1500);

/// With one target and [`CLIENTS`] clients, each of which has made a call.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Footprint {
    /// svcd and the target together, as a percentage of one core.
    pub idle_cpu_percent: f64,
    pub svcd_resident_kib: u64,
}

pub fn entrant(like: &Entrant) -> Entrant {
    Entrant {
        setup: Setup { id: u16::MAX, twist: Twist::IdleClients(CLIENTS - 1), ..like.setup.clone() },
        ..like.clone()
    }
}

pub fn measure(svcd: &Actor, mut crew: Crew, entrant: &Entrant, quick: bool) -> Result<Footprint> {
    crew.run(entrant, Pace::Flat, 1)?;
    crew.leave_waiting(entrant)?;
    std::thread::sleep(SETTLE);
    let cpu_time = || -> Result<Duration> {
        let of = |actor: &Actor| {
            Ok(Duration::from(clock_gettime(clock_getcpuclockid(Pid::from_raw(
                actor.pid() as i32
            ))?)?))
        };
        [svcd, crew.receiver()].into_iter().map(of).sum()
    };
    let (started, before) = (Instant::now(), cpu_time()?);
    std::thread::sleep(Duration::from_secs(if quick { 2 } else { 5 }));
    let idle_cpu_percent = 100.0 * (cpu_time()? - before).div_duration_f64(started.elapsed());
    let status = fs::read_to_string(format!("/proc/{}/status", svcd.pid()))?;
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse().ok());
    Ok(Footprint {
        idle_cpu_percent,
        svcd_resident_kib: resident.context("the kernel gives no VmRSS")?,
    })
}
