//! `--memory`: what a large NC or NAB costs when the traffic does not need it.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossmem_svcd::server::installation::Installation;
use serde::Serialize;

use crate::cases::Entrant;
use crate::machine::choose_cpus;
use crate::options::Options;
use crate::round::{MILLISECOND, Pace};
use crate::transport::{Pattern, Setup, Variation, WaitMode};
use crate::transports::CROSSMEM;
use crate::worker::Order;
use crate::workers::{Workers, order};

/// So many clients make calls in rotation.
#[derive(Clone, Copy, Debug, Serialize)]
struct Load {
    case: &'static str,
    clients: u32,
    size: usize,
    nc: u32,
    nab: u32,
    #[serde(skip)]
    pace: Pace,
}

const ONE_CLIENT: Load =
    Load { case: "one-client", clients: 1, size: 4096, nc: 200, nab: 65_536, pace: Pace::Flat };
/// Each calls once a second.
const QUIET: Load = Load {
    case: "quiet",
    clients: 2000,
    size: 64,
    nc: 200,
    nab: 16,
    pace: Pace::Every(MILLISECOND / 2),
};
const LOADS: [Load; 4] = [
    ONE_CLIENT,
    Load { case: "100-clients", clients: 100, size: 65_536, nab: 1024, ..ONE_CLIENT },
    QUIET,
    Load { case: "quiet-long-rings", nc: 32_767, ..QUIET },
];

/// Scripts rely on these keys.
#[derive(Debug, Serialize)]
struct Row {
    #[serde(flatten)]
    load: Load,
    /// Of the clients' process, the target's and svcd together, with each shared page counted once.
    pss_kib: u64,
    /// The part of that which is shared memory.
    shared_kib: u64,
    svcd_cpu_percent: f64,
}

pub fn run(options: &Options, own_arguments: &[&str]) -> Result<()> {
    let installation = Installation::new("/dev/shm".as_ref())?;
    let arguments = [own_arguments, &["--worker"]].concat();
    let measure = |load| measure(load, options, &installation, &arguments).context(load.case);
    let rows = LOADS.map(measure).into_iter().collect::<Result<Vec<_>>>()?;
    let out = &mut std::io::stdout().lock();
    if options.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?);
    }
    writeln!(
        out,
        "{:16} clients    size     NC    NAB  all, MiB  shared, MiB  svcd, % of a core",
        ""
    )?;
    for row in rows {
        let (Load { case, clients, size, nc, nab, .. }, cpu) = (row.load, row.svcd_cpu_percent);
        let [all, shared] = [row.pss_kib, row.shared_kib].map(|kib| kib as f64 / 1024.0);
        writeln!(
            out,
            "{case:16} {clients:7} {size:7} {nc:6} {nab:6} {all:9.1} {shared:12.1} {cpu:18.2}"
        )?;
    }
    Ok(())
}

/// With an svcd of its own, whose memory has no past.
fn measure(
    load: Load,
    options: &Options,
    installation: &Installation,
    arguments: &[&str],
) -> Result<Row> {
    let spawn = || installation.spawn(arguments, Stdio::inherit());
    let mut svcd = spawn()?;
    order(&mut svcd, &Order::RunSvcd)?;
    let (Load { size, nc, nab, pace, .. }, [sender, receiver]) =
        (load, choose_cpus(&options.cores)?);
    let setup = Setup {
        dir: installation.dir().into(),
        id: 1,
        pattern: Pattern::Call,
        size,
        wait: WaitMode::Adaptive,
        nc,
        nab,
        variation: Variation::Rotation(load.clients),
    };
    let entrant = Entrant {
        label: CROSSMEM.into(),
        transport: CROSSMEM,
        setup,
        senders: 1,
        sender_cpus: vec![sender],
        receiver_cpus: vec![receiver],
    };
    let mut workers = Workers::open(installation, &spawn, std::slice::from_ref(&entrant))?;
    let length = Duration::from_secs(if options.quick { 1 } else { 5 }).as_nanos() as u64;
    // Unrecorded: the clients connect.
    workers.run(&entrant, pace, length / 2)?;
    let (started, before) = (Instant::now(), svcd.cpu_time()?);
    workers.run(&entrant, pace, length)?;
    let svcd_cpu_percent = 100.0 * (svcd.cpu_time()? - before).div_duration_f64(started.elapsed());
    let total = |key| -> Result<u64> {
        workers
            .processes()
            .iter()
            .chain([&svcd])
            .map(|process| process.memory_kib("smaps_rollup", key))
            .sum()
    };
    let (pss_kib, shared_kib) = (total("Pss:")?, total("Pss_Shmem:")?);
    workers.close()?;
    Ok(Row { load, pss_kib, shared_kib, svcd_cpu_percent })
}
