//! `crossmem nucleus`

use std::io::{self, PipeWriter, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossmem::{Address, Error, Svc, Target};
use crossmem_engine::nucleus::{Action, Desk, End, Event, Nucleus, NucleusOptions, Outcome};
use crossmem_engine::operator::Operator;
use crossmem_engine::record::Command;
use crossmem_engine::report::Definitions;
use crossmem_svcd::server::EndSignals;

use crate::feed::Feed;
use crate::flags::{self, CANCELLED, STARTUP_PATIENCE, TargetFlags, YesNo};
use crate::input::{Input, TraceFlags};
use crate::monitor_flags::MonitorFlags;
use crate::output::OutputFlags;

/// How often a nucleus that waits for its hub looks whether it should end.
const WAIT_SLICE: Duration = Duration::from_millis(100);
/// How long a nucleus that must end still waits for its hub.
const LAST_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq)]
enum Review {
    Hub(Address),
    Local,
    No,
}

fn review(text: &str) -> crossmem::Result<Review> {
    match text.to_ascii_lowercase().as_str() {
        "local" => Ok(Review::Local),
        "no" => Ok(Review::No),
        _ => text.parse().map(Review::Hub),
    }
}

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The database ID to register under
    #[arg(value_parser = flags::id())]
    dbid: u16,
    /// The hub's ID or name, or `local` to run the reports here and print them at the end
    #[arg(long, value_name = "HUB|local", value_parser = review)]
    review: Review,
    /// A PostgreSQL log, CSV or JSON Lines, plain or in gzip. Repeat it for several [default: standard input]
    #[arg(long, value_name = "FILE", default_value = "-", hide_default_value = true)]
    input: Vec<PathBuf>,
    /// Keep reading the last input as it grows and is rotated. A folder stands for its newest log
    #[arg(long)]
    follow: bool,
    /// Drop and count what the hub cannot take, and at the end wait at most 2 s for it
    #[arg(long)]
    drop: bool,
    /// Leave out the records that no report's rules want
    #[arg(long, value_enum, ignore_case = true, default_value = "yes")]
    revfilter: YesNo,
    /// Where each buffer is cut
    #[arg(long, value_name = "BYTES", default_value_t = 5120)]
    revlogbmax: usize,
    /// Where each record is cut
    #[arg(long, value_name = "BYTES", default_value_t = 16_384)]
    revlogmax: usize,
    /// With --review local, run only this report
    #[arg(long, value_name = "NAME")]
    report: Option<String>,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    trace: TraceFlags,
    #[command(flatten)]
    target: TargetFlags,
    #[command(flatten)]
    monitor: MonitorFlags,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let has_named_hub = matches!(arguments.review, Review::Hub(Address::Name(_)));
    let svc = &if has_named_hub { svc.clone().on_demand(true) } else { svc.clone() };
    let follows = |index| arguments.follow && index == arguments.input.len();
    let inputs = (1..).zip(&arguments.input).map(|(index, path)| Input::open(path, follows(index)));
    let (inputs, mut feed) = (inputs.collect::<Result<Vec<_>>>()?, Feed::default());
    let signals = EndSignals::hold()?;
    let (woken, wake) = io::pipe()?;
    let ending = Arc::new(Ending { cause: OnceLock::new(), wake });
    let options = options(svc, arguments, &ending)?;
    let target = arguments.target.options(svc, &arguments.dbid.into(), "nucleus").register()?;
    let mut nucleus = options.start()?;
    if !arguments.drop {
        // The hub may have been started in the same instant.
        nucleus.wait_for_hub(STARTUP_PATIENCE).context("no records sent")?;
    }
    let (stopper, desk, on_signal) = (target.stopper(), nucleus.desk(), Arc::clone(&ending));
    signals.on_arrival(move || on_signal.begin(None));
    crossmem_svcd::server::notify_ready();
    let (logged, flushed, high_water) = std::thread::scope(|scope| {
        let holding = scope.spawn(|| hold_entry(target, desk, &ending));
        let (options, take) = (arguments.trace.options(), &mut |command: &Command| {
            log(&mut nucleus, command, arguments.drop).map(|()| true)
        });
        let logged =
            inputs.into_iter().try_for_each(|input| feed.run(input, &options, Some(&woken), take));
        let flushed = flush(&mut nucleus, &ending, arguments.drop);
        stopper.stop();
        (logged, flushed, holding.join().unwrap_or_default())
    });
    arguments.target.tell_high_water(high_water);
    let unconfirmed = sum_up(&nucleus, &arguments.review, &feed);
    let reports = nucleus.close_reports()?;
    if arguments.review == Review::Local {
        arguments.output.print(&reports)?;
    }
    if let Some((_, Some(error))) = ending.cause.get() {
        bail!("{error}");
    }
    logged?;
    flushed.context("the hub did not process every record")?;
    if unconfirmed > 0 {
        bail!("response 148: a hub ended before it had processed every record");
    }
    Ok(())
}

fn options(svc: &Svc, arguments: &Arguments, ending: &Arc<Ending>) -> Result<NucleusOptions> {
    let Arguments { target, monitor, .. } = arguments;
    let on_end = Arc::clone(ending);
    let mut options = Nucleus::options(arguments.dbid)
        .svc(svc)
        .nucid(target.nucid)
        .job(target.job("nucleus"))
        .wait(target.wait())
        .own_entry(true)
        // A trace tells of other processes than this one.
        .system_fields(false)
        .filter(arguments.revfilter == YesNo::Yes)
        .max_buffer(arguments.revlogbmax)
        .max_record(arguments.revlogmax)
        .on_end(move |end| {
            if end == End::Cancelled { std::process::exit(CANCELLED) } else { on_end.begin(None) }
        });
    if !arguments.drop {
        options = options.lossless(true).exit(patient_exit(Arc::clone(ending)));
    }
    let holder = Operator::new(svc, arguments.dbid).nucid(target.nucid);
    let local = |definitions| anyhow::Ok(monitor.options(definitions)?.take_over_from(&holder)?);
    if arguments.review == Review::Local {
        let definitions = monitor.definitions(arguments.report.as_deref())?;
        return Ok(options.local(local(definitions)?));
    }
    if monitor.asks_for_reports() || arguments.report.is_some() {
        return Err(Error::Invalid(
            "--reports, --report and --repository need --review local".into(),
        )
        .into());
    }
    if monitor.clog.is_some() {
        options = options.local(local(Definitions::none())?);
    }
    Ok(if let Review::Hub(hub) = &arguments.review { options.hub_at(hub) } else { options })
}

/// Waits for room for as long as it takes, and briefly for a hub that has gone.
fn patient_exit(ending: Arc<Ending>) -> impl Fn(&Event<'_>) -> Action {
    let gone_since = Mutex::new(None);
    move |event| {
        let mut gone_since = gone_since.lock().expect("nothing here panics");
        let is_hopeless = match event {
            Event::Opened(_) => gone_since.take().is_some(),
            Event::Failed { response: 148, .. } => {
                gone_since.get_or_insert_with(Instant::now).elapsed() > STARTUP_PATIENCE
            }
            Event::Failed { response, .. } => *response == 152,
            _ => false,
        };
        if is_hopeless || ending.is_overdue() { Action::Ignore } else { Action::Wait }
    }
}

/// Keeps the nucleus in the ID table. It serves operator commands, and rejects other calls. Gives
/// the most elements and buffers that those took.
fn hold_entry(target: Target, mut desk: Desk, ending: &Ending) -> (u32, u32) {
    let mut most = (0, 0);
    loop {
        match target.receive() {
            Ok(request) => {
                let now = target.in_use();
                most = (now.0.max(most.0), now.1.max(most.1));
                drop(desk.serve(request));
            }
            Err(Error::Stopped) => return most,
            Err(error) => {
                ending.begin(Some(error));
                return most;
            }
        }
    }
}

fn log(nucleus: &mut Nucleus, command: &Command, may_drop: bool) -> Result<()> {
    if nucleus.log(command) == Outcome::Dropped && !may_drop {
        let stopped = "an operator has stopped this nucleus".into();
        bail!("{}", nucleus.last_error().map_or(stopped, Error::to_string));
    }
    Ok(())
}

fn flush(nucleus: &mut Nucleus, ending: &Ending, may_drop: bool) -> Result<()> {
    let started = Instant::now();
    while !nucleus.flush(WAIT_SLICE)? {
        if ending.is_overdue() || (may_drop && started.elapsed() > LAST_WAIT) {
            bail!("timed out");
        }
    }
    Ok(())
}

/// Says what became of the records. Gives how many are unconfirmed.
fn sum_up(nucleus: &Nucleus, review: &Review, feed: &Feed) -> u64 {
    let counts = nucleus.counts();
    let unconfirmed = counts.unconfirmed + nucleus.queued();
    let mut outcome = match review {
        Review::Hub(_) => format!("{} records sent", counts.logged),
        Review::Local | Review::No => format!("{} records read", counts.logged),
    };
    let others = [
        (unconfirmed, ", of which", "are unconfirmed"),
        (counts.filtered, ";", "wanted by no report"),
        (counts.stopped, ";", "left out while stopped"),
        (counts.dropped, ";", "not sent"),
    ];
    outcome.extend(
        others
            .iter()
            .filter(|other| other.0 > 0)
            .map(|(count, joint, fate)| format!("{joint} {count} {fate}")),
    );
    crossmem_svcd::say!("{outcome}{}", feed.remark());
    unconfirmed
}

/// When and why the nucleus must end early: a signal, ADAEND, or the loss of its ID.
struct Ending {
    cause: OnceLock<(Instant, Option<Error>)>,
    wake: PipeWriter,
}

impl Ending {
    fn begin(&self, error: Option<Error>) {
        if self.cause.set((Instant::now(), error)).is_ok() {
            // It fails only once the input is no longer read.
            let _ = (&self.wake).write_all(&[0]);
        }
    }

    fn is_overdue(&self) -> bool {
        self.cause.get().is_some_and(|cause| cause.0.elapsed() > LAST_WAIT)
    }
}
