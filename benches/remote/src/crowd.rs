//! Many nodes that each offer a target, and post to one of them at a fixed rate.

use std::collections::HashMap;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossmem::{Client, Svc, Target};
use crossmem_harness::payload;
use crossmem_svcd::Svcd;
use crossmem_svcd::server::installation::{Installation, Process, wait_for};

use crate::POST_BYTES;

const HUB: u16 = 1;
const TICK: Duration = Duration::from_millis(10);
const TICKS: u32 = 2000;
const IDLE: Duration = Duration::from_secs(6);

/// Each node is one process, with its svcd, its gateway and its program.
pub fn measure(
    installation: &Installation,
    broker: &Process,
    url: &str,
    nodes: u16,
    rate: u32,
) -> Result<()> {
    let spawn = |id: u16| {
        let (name, numbers) = (format!("n{id}"), [id, nodes].map(|number| number.to_string()));
        let dir = installation.node(&name)?.dir().display().to_string();
        let words = ["node", &dir, &numbers[0], &numbers[1], "--node", &name, "--nats", url];
        installation.spawn(&words, Stdio::inherit())
    };
    let started = Instant::now();
    let mut processes = (HUB..=nodes).map(spawn).collect::<Result<Vec<_>>>()?;
    processes.iter_mut().try_for_each(|process| process.listen().map(drop))?;
    println!("{nodes} nodes list each other's targets after {:.1?}", started.elapsed());

    let watched = [broker, &processes[1]];
    let before = [watched[0].cpu_time()?, watched[1].cpu_time()?];
    std::thread::sleep(IDLE);
    for ((name, process), before) in ["the broker", "a node"].into_iter().zip(watched).zip(before) {
        let percent = 100.0 * (process.cpu_time()? - before).div_duration_f64(IDLE);
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", process.pid()))?.count();
        let mib = process.memory_kib("status", "VmRSS:")? / 1024;
        println!(
            "Idle, {name} takes {percent:.2}% of a core, {mib} MiB, {descriptors} descriptors"
        );
    }

    let (senders, per_tick) = (&mut processes[1..], rate.div_ceil(100));
    let started = Instant::now();
    senders.iter_mut().try_for_each(|sender| sender.tell(&per_tick.to_string()))?;
    senders.iter_mut().try_for_each(|sender| sender.listen().map(drop))?;
    let posts = senders.len() as f64 * f64::from(per_tick) * f64::from(TICKS);
    let (planned, taken) = ((TICK * TICKS).as_secs_f64(), started.elapsed().as_secs_f64());
    println!(
        "{:.0} posts a second for {planned} s were processed in {taken:.2} s, or {:.0} a second",
        posts / planned,
        posts / taken
    );
    Ok(())
}

pub fn run_node(svc: &Svc, id: u16, nodes: u16, options: crossmem_gateway::Options) -> Result<()> {
    crossmem::daemon::raise_descriptor_limit();
    let _daemon = Svcd::start(svc)?;
    let target = Target::options(id).svc(svc).local(false).register()?;
    let own = svc.clone();
    std::thread::spawn(move || {
        let ended = crossmem_gateway::run(&own, &options, Default::default(), || {});
        eprintln!("a gateway has ended: {ended:?}");
        std::process::exit(1);
    });
    while svc.targets()?.len() < nodes.into() {
        std::thread::sleep(10 * TICK);
    }
    println!();
    if id == HUB { receive(&target) } else { send(svc) }
}

fn receive(target: &Target) -> Result<()> {
    let mut counts = HashMap::<u64, u64>::new();
    loop {
        let post = target.receive()?;
        let count = counts.entry(post.sender().connection()).or_default();
        ensure!(payload::read(&post) == *count, "a post is lost or repeated");
        *count += 1;
    }
}

fn send(svc: &Svc) -> Result<()> {
    let client = wait_for("the hub", || Ok(Client::options(HUB).svc(svc).connect().ok()))?;
    let mut orders = std::io::stdin().lines();
    let per_tick: u64 = orders.next().context("no order has come")??.parse()?;
    let started = Instant::now();
    for tick in 0..TICKS {
        std::thread::sleep((TICK * (tick + 1)).saturating_sub(started.elapsed()));
        for index in 0..per_tick {
            let mut loan = client.loan(POST_BYTES)?;
            payload::write(&mut loan, u64::from(tick) * per_tick + index);
            loan.post()?;
        }
    }
    client.flush()?;
    println!();
    // A node that left would make work for those that are still being timed.
    orders.next();
    Ok(())
}
