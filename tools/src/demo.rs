//! `crossmem demo`: the whole system, as separate processes in a private installation.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossmem::{Client, Svc, TargetInfo};
use crossmem_engine::nucleus::Nucleus;
use crossmem_engine::operator::Operator;
use crossmem_engine::record::Command;
use crossmem_engine::report::{Cell, Format};
use crossmem_svcd::server::installation::{Installation, Process, wait_for};
use nix::sys::signal::Signal;

use crate::ids;

const HUB: u16 = 202;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// How many nuclei log at once
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=64))]
    nuclei: u16,
    /// How many records each one logs
    #[arg(long, value_name = "N", default_value_t = 5_000_000)]
    records: u32,
    /// Be the nucleus with this DBID
    #[arg(long, hide = true)]
    as_nucleus: Option<u16>,
    /// Be the client that freezes
    #[arg(long, hide = true)]
    as_dawdler: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if let Some(dbid) = arguments.as_nucleus {
        return be_nucleus(dbid, arguments.records);
    }
    if arguments.as_dawdler {
        return be_dawdler();
    }
    let out = &mut std::io::stdout();
    let installation = Installation::new(&std::env::temp_dir())?;
    let log = installation.dir().join("svcd.log");
    let svcd = installation.spawn(&["svcd"], File::create(&log)?.into())?;
    let hub = installation.spawn(&["hub", &HUB.to_string(), "--ct", "1"], Stdio::null())?;
    wait_for("the hub", || hub_entry(installation.svc()))?;
    writeln!(out, "svcd (pid {}) and hub {HUB} (pid {}) are running.\n", svcd.pid(), hub.pid())?;
    stream_records(&installation, arguments, out)?;
    show_timeout(&installation, &log, out)
}

fn stream_records(
    installation: &Installation,
    arguments: &Arguments,
    out: &mut impl Write,
) -> Result<()> {
    let records = arguments.records.to_string();
    let start = |dbid: u16| {
        installation.spawn(
            &["demo", "--as-nucleus", &dbid.to_string(), "--records", &records],
            Stdio::inherit(),
        )
    };
    let mut nuclei = (1..=arguments.nuclei).map(start).collect::<Result<Vec<Process>>>()?;
    nuclei.iter_mut().try_for_each(|nucleus| nucleus.listen().map(drop))?;
    ids::write_table(out, &installation.svc().targets()?)?;

    let started = Instant::now();
    nuclei.iter_mut().try_for_each(|nucleus| nucleus.tell("go"))?;
    nuclei.iter_mut().try_for_each(|nucleus| nucleus.listen().map(drop))?;
    let seconds = started.elapsed().as_secs_f64();

    let report = Operator::new(installation.svc(), HUB).report("summary-by-file")?;
    writeln!(out, "\nThe hub's summary-by-file, over a made-up workload:\n")?;
    report.write_to(&mut *out, Format::Table)?;
    let column = report
        .columns()
        .position(|name| name == "SUM(COMMANDS)")
        .context("the report has no count")?;
    let counted: u128 = report
        .rows()
        .map(|row| if let Cell::Integer(count) = row[column] { count } else { 0 })
        .sum();
    let sent = u128::from(arguments.nuclei) * u128::from(arguments.records);
    ensure!(counted == sent, "{sent} records were sent, but the hub counted {counted}");
    let rate = sent as f64 / seconds / 1e6;
    Ok(writeln!(
        out,
        "\n{sent} records from {} nuclei in {seconds:.2} s: {rate:.1} million records a second.",
        nuclei.len()
    )?)
}

fn show_timeout(
    installation: &Installation,
    svcd_log: &std::path::Path,
    out: &mut impl Write,
) -> Result<()> {
    let mut dawdler = installation.spawn(&["demo", "--as-dawdler"], Stdio::inherit())?;
    dawdler.listen()?;
    dawdler.signal(Signal::SIGSTOP)?;
    let before = hub_entry(installation.svc())?.context("the hub has ended")?;
    writeln!(
        out,
        "\nA client (pid {}) is frozen with SIGSTOP while it writes a message.",
        dawdler.pid()
    )?;
    writeln!(
        out,
        "  Elements in use: {}. The hub's timeout (CT) is {:.2?}.",
        before.elements_in_use(),
        before.timeout()
    )?;
    let after = wait_for("the timeout", || {
        Ok(hub_entry(installation.svc())?.filter(|hub| hub.timeouts() > before.timeouts()))
    })?;
    let log = std::fs::read_to_string(svcd_log)?;
    let message =
        log.lines().rev().find_map(|line| line.find("ADAM93").map(|start| &line[start..]));
    writeln!(out, "  svcd: {}", message.context("svcd logged no ADAM93")?)?;
    writeln!(out, "  Elements in use: {}.", after.elements_in_use())?;
    dawdler.signal(Signal::SIGCONT)?;
    dawdler.tell("go")?;
    Ok(writeln!(out, "  The client resumes, and gets {}", dawdler.listen()?)?)
}

fn hub_entry(svc: &Svc) -> Result<Option<TargetInfo>> {
    Ok(svc.targets()?.into_iter().find(|target| target.id() == HUB))
}

fn be_nucleus(dbid: u16, records: u32) -> Result<()> {
    let mut nucleus = Nucleus::options(dbid).hub(HUB).job("nucleus").lossless(true).start()?;
    let workload = workload()?;
    await_cue()?;
    // Not an iterator, which in this unoptimised crate would cost as much as the logging.
    let (commands, mut logged) = (workload.as_slice(), 0);
    while logged < records as usize {
        nucleus.log(&commands[logged % commands.len()]);
        logged += 1;
    }
    nucleus.flush(Duration::MAX)?;
    writeln!(std::io::stdout(), "done")?;
    Ok(())
}

/// One order-entry transaction.
fn workload() -> Result<Vec<Command>> {
    let steps = [
        (b"S1", 11, "CUSTOMERS", 85, 2),
        (b"L3", 12, "PRODUCTS", 40, 1),
        (b"L3", 12, "PRODUCTS", 22, 0),
        (b"N1", 13, "ORDERS", 160, 3),
        (b"A1", 12, "PRODUCTS", 120, 2),
        (b"ET", 0, "", 450, 1),
    ];
    let command = |(code, file, name, microseconds, ios): (&[u8; 2], _, _, _, _)| {
        let mut command = Command::new();
        command.set_code(*code).set_file(file).set_file_name(name)?.set_ios(0, ios, 0);
        command.set_processing_time(Duration::from_micros(microseconds));
        Ok(command)
    };
    steps.into_iter().map(command).collect()
}

fn be_dawdler() -> Result<()> {
    let client = Client::options(HUB).job("dawdler").connect()?;
    let loan = client.loan(4096)?;
    await_cue()?;
    writeln!(std::io::stdout(), "{}", loan.post().err().context("the late message was accepted")?)?;
    Ok(())
}

fn await_cue() -> Result<()> {
    writeln!(std::io::stdout(), "ready")?;
    ensure!(std::io::stdin().read_line(&mut String::new())? > 0, "the demo has ended");
    Ok(())
}
