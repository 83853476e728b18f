//! What an idle system costs.

use std::time::{Duration, Instant};

use anyhow::Result;
use crossmem_svcd::server::installation::Process;

use crate::cases::Entrant;
use crate::results::Footprint;
use crate::round::Pace;
use crate::transport::{Setup, Variation};
use crate::workers::Workers;

pub const CLIENTS: u32 = 100;
/// svcd is still tidying up after the clients' calls for this long.
const SETTLE: Duration = Duration::from_millis(1500);

pub fn entrant(like: &Entrant) -> Entrant {
    Entrant {
        setup: Setup {
            id: u16::MAX,
            variation: Variation::IdleClients(CLIENTS - 1),
            ..like.setup.clone()
        },
        ..like.clone()
    }
}

pub fn measure(
    svcd: &Process,
    mut workers: Workers,
    entrant: &Entrant,
    quick: bool,
) -> Result<Footprint> {
    workers.run(entrant, Pace::Flat, 1)?;
    workers.leave_waiting(entrant)?;
    std::thread::sleep(SETTLE);
    let cpu_time = || -> Result<Duration> { Ok(svcd.cpu_time()? + workers.receiver().cpu_time()?) };
    let (started, before) = (Instant::now(), cpu_time()?);
    std::thread::sleep(Duration::from_secs(if quick { 2 } else { 5 }));
    let idle_cpu_percent = 100.0 * (cpu_time()? - before).div_duration_f64(started.elapsed());
    Ok(Footprint { idle_cpu_percent, svcd_resident_kib: svcd.memory_kib("status", "VmRSS:")? })
}
