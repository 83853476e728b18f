//! Calls and posts through two gateways, against NATS alone. See `docs/network.md`.
//!
//! This process sends. The broker, each gateway and each receiver is a process of its own.

mod bare;
mod crowd;
#[path = "../../../tests/system/network/nats.rs"]
mod nats;
mod through;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Parser, Subcommand};
use crossmem::Svc;
use crossmem_svcd::Svcd;
use crossmem_svcd::server::installation::{Installation, Process, wait_for};
use nix::sys::signal::Signal;

const CALL_BYTES: usize = 64;
const POST_BYTES: usize = 368;
const POSTS_PER_ROUND: u64 = 50_000;
const CALL_ROUND: Duration = Duration::from_millis(50);
/// Longer than the time between a gateway's looks at the ID table.
const LOCAL_ROUND: Duration = Duration::from_millis(260);
const REMOTE: u16 = 7;
const LOCAL: u16 = 8;

/// Measures a remote call and remote posts, and what a gateway costs local calls
#[derive(Parser)]
struct Arguments {
    /// Rounds per case
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Instead, run so many nodes, of which all post to the first
    #[arg(long, value_parser = clap::value_parser!(u16).range(2..=1000))]
    nodes: Option<u16>,
    /// Posts a second from each of those nodes
    #[arg(long, default_value_t = 1000, requires = "nodes")]
    rate: u32,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Broker { dir: PathBuf },
    #[command(hide = true)]
    Gateway {
        dir: PathBuf,
        #[command(flatten)]
        options: Box<crossmem_gateway::Options>,
    },
    #[command(hide = true)]
    Node {
        dir: PathBuf,
        id: u16,
        of: u16,
        #[command(flatten)]
        options: Box<crossmem_gateway::Options>,
    },
    #[command(hide = true)]
    Target { dir: PathBuf, id: u16 },
    #[command(hide = true)]
    Subscriber { url: String },
}

fn main() -> Result<()> {
    crossmem_svcd::server::installation::end_with_parent();
    let Arguments { rounds, nodes, rate, role } = Arguments::parse();
    match role {
        None => {
            nats::server_program()?;
            let installation = Installation::new(&std::env::temp_dir())?;
            let broker =
                installation.spawn(&["broker", &text(installation.dir())], Stdio::null())?;
            let url =
                wait_for("the broker", || Ok(nats::url_of(installation.dir(), broker.pid())))?;
            match nodes {
                Some(nodes) => crowd::measure(&installation, &broker, &url, nodes, rate),
                None => measure(&installation, &url, rounds),
            }
        }
        Some(Role::Node { dir, id, of, options }) => {
            crowd::run_node(&Svc::new(dir), id, of, *options)
        }
        Some(Role::Broker { dir }) => {
            let mut server = Command::new(nats::server_program()?);
            server.args("-js -sd store -a 127.0.0.1 -p -1 --ports_file_dir .".split(' '));
            Err(server.current_dir(dir).exec().into())
        }
        Some(Role::Gateway { dir, options }) => {
            crossmem_gateway::run(&Svc::new(dir), &options, Default::default(), || println!())
        }
        Some(Role::Target { dir, id }) => through::serve(&Svc::new(dir), id),
        Some(Role::Subscriber { url }) => bare::serve(&url),
    }
}

fn text(dir: &Path) -> String {
    dir.display().to_string()
}

fn measure(installation: &Installation, url: &str, rounds: u32) -> Result<()> {
    let (near, far) = (installation.svc(), &installation.node("far")?);
    let _daemons = [Svcd::start(near)?, Svcd::start(far)?];
    let start = |arguments: &[&str]| -> Result<Process> {
        let mut process = installation.spawn(arguments, Stdio::inherit())?;
        process.listen().map(|_| process)
    };
    let gateway =
        |svc: &Svc, node| start(&["gateway", &text(svc.dir()), "--node", node, "--nats", url]);
    let gateways = [gateway(near, "near")?, gateway(far, "far")?];
    let target = |svc: &Svc, id: u16| start(&["target", &text(svc.dir()), &id.to_string()]);
    let _receivers = [target(far, REMOTE)?, target(near, LOCAL)?, start(&["subscriber", url])?];
    let (remote, local) =
        (through::Sender::connect(near, REMOTE)?, through::Sender::connect(near, LOCAL)?);
    let bare = bare::Sender::connect(url)?;

    println!(
        "{:44} {:>10} {:>10} {:>7}  quartiles",
        "Nanoseconds each", "first", "second", "ratio"
    );
    compare(
        "call, 64 B: gateways, a NATS request",
        rounds,
        [&|| time_calls(CALL_ROUND, |value| remote.call(value)), &|| bare.time_calls(CALL_ROUND)],
    )?;
    compare(
        "post, 368 B: a JetStream message, gateways",
        rounds,
        [&|| time_posts(|| bare.post(POSTS_PER_ROUND)), &|| {
            time_posts(|| remote.post(POSTS_PER_ROUND))
        }],
    )?;
    let local_calls = |signal| {
        gateways.iter().try_for_each(|gateway| gateway.signal(signal))?;
        time_calls(LOCAL_ROUND, |value| local.call(value))
    };
    compare(
        "local call: gateways running, stopped",
        rounds,
        [&|| local_calls(Signal::SIGCONT), &|| local_calls(Signal::SIGSTOP)],
    )
}

fn time_calls(length: Duration, call: impl Fn(u64) -> Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < length {
        (count..count + 32).try_for_each(&call)?;
        count += 32;
    }
    Ok(started.elapsed().as_nanos() as f64 / count as f64)
}

fn time_posts(post: impl Fn() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    post()?;
    Ok(started.elapsed().as_nanos() as f64 / POSTS_PER_ROUND as f64)
}

/// The two alternate. The first round warms up, and does not count.
fn compare(name: &str, rounds: u32, entrants: [&dyn Fn() -> Result<f64>; 2]) -> Result<()> {
    let mut times = Vec::new();
    for round in 0..=rounds as usize {
        let mut pair = [0.0; 2];
        for index in [round % 2, 1 - round % 2] {
            pair[index] = entrants[index]()?;
        }
        times.extend((round > 0).then_some(pair));
    }
    let quartiles = |figure: fn(&[f64; 2]) -> f64| {
        let mut figures: Vec<f64> = times.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| figures[(figures.len() - 1) * quarter / 4])
    };
    let ([_, first, _], [_, second, _]) = (quartiles(|pair| pair[0]), quartiles(|pair| pair[1]));
    let [low, ratio, high] = quartiles(|pair| pair[0] / pair[1]);
    println!("{name:44} {first:10.0} {second:10.0} {ratio:7.2}  {low:.2} to {high:.2}");
    Ok(())
}
