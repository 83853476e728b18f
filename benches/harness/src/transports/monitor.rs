//! The monitor's entrants in `crossmem bench`. Both stream records of 368 bytes from a
//! nucleus to a hub, beside the bare post-368.

use std::sync::mpsc::{self, Receiver as Inbox};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use crossmem::{Stopper, Svc, Target, Wait};
use crossmem_engine::hub::Hub;
use crossmem_engine::monitor::MonitorOptions;
use crossmem_engine::nucleus::{self, Nucleus};
use crossmem_engine::operator::Operator;
use crossmem_engine::record::{Command, FIXED_LEN};
use crossmem_engine::report::Definitions;
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use crate::transport::{END, Outcome, Pattern, Receiver, Round, Sender, Setup, Transport};

/// The nucleus's cost shows when the hub does next to nothing, and the hub's when it runs
/// the three autostarted reports.
pub const MONITORED: &[&dyn Transport] = &[&Monitored("nucleus"), &Monitored("hub")];

/// Above those of the benchmark's other entrants.
const DBID_OFFSET: u16 = 1000;
/// A response that `exceptional-response-codes` accepts, which marks a round's end.
const LAST: u16 = 999;

struct Monitored(&'static str);

impl Transport for Monitored {
    fn name(&self) -> &'static str {
        self.0
    }

    fn supports(&self, setup: &Setup) -> bool {
        setup.pattern == Pattern::Post && setup.size == FIXED_LEN
    }

    fn has_latency(&self) -> bool {
        false
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let mut reports = Definitions::supplied();
        if self.0 == "nucleus" {
            reports.start_only("exceptional-response-codes")?;
        }
        let ((tell_end, ends), (tell_thread, thread)) = (mpsc::channel(), mpsc::channel());
        let monitor = MonitorOptions::default()
            .reports(reports)
            .detail_exit(move |_, _| tell_end.send(()).is_ok());
        let entry = Target::options(setup.id).elements(setup.nc).buffers(setup.nab);
        let hub = Hub::register(&Svc::default(), entry, monitor)?;
        let stopper = hub.stopper();
        std::thread::spawn(move || tell_thread.send(gettid()).is_ok() && hub.run().is_ok());
        let operator = Operator::new(&Svc::default(), setup.id);
        Ok(Box::new(Serving { thread: thread.recv()?, ends, operator, counted: 0, stopper }))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        let options = Nucleus::options(setup.id + DBID_OFFSET).hub(setup.id);
        let mut nucleus = options.lossless(true).wait(Wait::Spin).filter(false).start()?;
        nucleus.wait_for_hub(Duration::from_secs(30))?;
        let mut commands: [Command; 16] = Default::default();
        for (index, command) in (0..).zip(&mut commands) {
            command
                .set_code([*b"L3", *b"S1", *b"A1", *b"N1"][index as usize % 4])
                .set_file(index / 4);
            command.set_file_name(&format!("FILE-{}", index / 4))?.time(|| ());
        }
        Ok(Box::new(Logging { nucleus, commands }))
    }
}

struct Logging {
    nucleus: Nucleus,
    commands: [Command; 16],
}

impl Sender for Logging {
    fn call(&mut self, _: u64) -> Result<u64> {
        bail!("a nucleus makes no calls")
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        let command = &mut self.commands[value as usize % 16];
        command.set_isn(value).set_response(if value == END { LAST } else { 0 }, 0);
        ensure!(self.nucleus.log(command) == nucleus::Outcome::Logged, "a record was dropped");
        Ok(())
    }
}

/// The hub runs on a thread of its own, on the CPU that this one is given.
struct Serving {
    thread: Pid,
    ends: Inbox<()>,
    operator: Operator,
    counted: u64,
    stopper: Stopper,
}

impl Receiver for Serving {
    fn answer(&mut self) -> Result<u64> {
        bail!("the hub has its own loop")
    }

    fn take(&mut self) -> Result<u64> {
        bail!("the hub has its own loop")
    }

    fn run(&mut self, round: &Round) -> Result<Outcome> {
        sched_setaffinity(self.thread, &sched_getaffinity(Pid::from_raw(0))?)?;
        self.ends.recv()?;
        let outcome = Outcome::ending_now(round);
        let clients: serde_json::Value =
            serde_json::from_str(&self.operator.command("DCLIENT")?.to_json())?;
        let total =
            clients["clients"][0]["log_records"].as_u64().context("the hub has no client")?;
        Ok(outcome.with_counted_posts(total - std::mem::replace(&mut self.counted, total) - 1))
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.stopper.stop();
    }
}
