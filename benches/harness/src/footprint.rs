//! What an idle system costs.

use std::time::{Duration, Instant};

use anyhow::Result;
use crossmem_svcd::server::installation::Process;
use serde::Serialize;

use crate::cases::Entrant;
use crate::coordinator::Crew;
use crate::round::Pace;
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

pub fn measure(
    svcd: &Process,
    mut crew: Crew,
    entrant: &Entrant,
    quick: bool,
) -> Result<Footprint> {
    crew.run(entrant, Pace::Flat, 1)?;
    crew.leave_waiting(entrant)?;
    std::thread::sleep(SETTLE);
    let cpu_time = || -> Result<Duration> { Ok(svcd.cpu_time()? + crew.receiver().cpu_time()?) };
    let (started, before) = (Instant::now(), cpu_time()?);
    std::thread::sleep(Duration::from_secs(if quick { 2 } else { 5 }));
    let idle_cpu_percent = 100.0 * (cpu_time()? - before).div_duration_f64(started.elapsed());
    Ok(Footprint { idle_cpu_percent, svcd_resident_kib: svcd.resident_kib()? })
}
