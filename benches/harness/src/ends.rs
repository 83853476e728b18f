//! The two ends of a transport, and the measured loops that drive them.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;

use crate::payload::TORN;
use crate::round::{END, Outcome, Pace, Pattern, Round, cpu_time, histogram, now};

/// Batches grow until the clock is read about this often.
const BATCH_NS: u64 = 50_000;
/// A lone sender spins for the last of its wait, so that it starts on a warm core.
const SPIN_START_NS: u64 = 2_000_000;

/// The sending end. Payloads go through [`crate::payload`].
pub trait Sender {
    /// Sends `value`, and gives the value of the reply.
    fn call(&mut self, value: u64) -> Result<u64>;

    /// Sends `value`, waiting for room if need be.
    fn post(&mut self, value: u64) -> Result<()>;

    /// Posts each of `values`.
    #[inline(always)]
    fn post_all(&mut self, values: Range<u64>) -> Result<()> {
        for value in values {
            self.post(value)?;
        }
        Ok(())
    }

    /// Runs before each round, untimed, while the receiver runs.
    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    /// Provided here so that each transport gets a loop of its own, with no indirect call.
    fn run(&mut self, round: &Round) -> Result<Outcome> {
        self.prepare()?;
        send(self, round)
    }
}

/// The receiving end.
pub trait Receiver {
    /// Waits for a call, replies with its value, and gives that value.
    fn answer(&mut self) -> Result<u64>;

    /// Waits for a post, and gives its value.
    fn take(&mut self) -> Result<u64>;

    /// Runs before each round, untimed.
    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    /// Runs after each round, to quieten whatever would disturb the other transports.
    fn rest(&mut self) {}

    /// As [`Sender::run`].
    fn run(&mut self, round: &Round) -> Result<Outcome> {
        self.prepare()?;
        receive(self, round).inspect(|_| self.rest())
    }
}

#[inline(always)]
fn send<S: Sender + ?Sized>(sender: &mut S, round: &Round) -> Result<Outcome> {
    let mut latencies = touched_histogram();
    let mut outcome = Outcome { started: wait_for_start(round), ..Outcome::default() };
    // Several senders share one end, so that a late starter cannot make up for it.
    let end = round.length + if round.senders == 1 { outcome.started } else { round.start };
    let mut time = outcome.started;
    let mut batch = 1;
    match round.pace {
        Pace::Flat => {
            while time < end {
                let values = outcome.messages..outcome.messages + batch;
                match round.pattern {
                    Pattern::Call => values.clone().try_for_each(|value| call(sender, value))?,
                    Pattern::Post | Pattern::Publish => sender.post_all(values.clone())?,
                }
                outcome.messages += batch;
                outcome.sum = outcome.sum.wrapping_add(values.sum());
                let before = std::mem::replace(&mut time, now());
                batch += if time - before < BATCH_NS { batch } else { 0 };
            }
        }
        Pace::Timed => {
            while time < end {
                call(sender, time)?;
                let before = std::mem::replace(&mut time, now());
                latencies.saturating_record(time - before);
                outcome.messages += 1;
            }
        }
        Pace::Every(interval) => {
            for due in (outcome.started..end).step_by(interval as usize) {
                spin_until(due);
                if round.pattern == Pattern::Call {
                    call(sender, due)?;
                    latencies.saturating_record(now() - due);
                } else {
                    sender.post(due)?;
                }
                outcome.messages += 1;
                outcome.sum = outcome.sum.wrapping_add(due);
            }
        }
        Pace::Apart(pause) => {
            let mut busy = 0;
            while time < end {
                sender.post(time)?;
                busy += now() - time;
                time = spin_until(now() + pause);
                outcome.messages += 1;
            }
            time = outcome.started + busy;
        }
    }
    match round.pattern {
        Pattern::Call => call(sender, END)?,
        Pattern::Post | Pattern::Publish => sender.post(END)?,
    }
    Ok(Outcome { ended: time, latencies: recorded(&latencies), ..outcome })
}

#[inline(always)]
fn receive<R: Receiver + ?Sized>(receiver: &mut R, round: &Round) -> Result<Outcome> {
    let mut latencies = touched_histogram();
    let (mut messages, mut sum, cpu_before) = (0, 0_u64, cpu_time());
    for _ in 0..round.senders {
        match (round.pattern, round.pace) {
            (Pattern::Call, _) => while receiver.answer()? != END {},
            (Pattern::Post | Pattern::Publish, pace) => loop {
                let value = receiver.take()?;
                if value >= TORN {
                    ensure!(value == END, "a post arrived torn");
                    break;
                }
                if let Pace::Every(_) = pace {
                    latencies.saturating_record(now() - value);
                }
                messages += 1;
                sum = sum.wrapping_add(value);
            },
        }
    }
    Ok(Outcome {
        messages,
        sum,
        started: round.start,
        ended: now(),
        cpu: cpu_time() - cpu_before,
        latencies: recorded(&latencies),
    })
}

#[inline(always)]
fn call<S: Sender + ?Sized>(sender: &mut S, value: u64) -> Result<()> {
    ensure!(sender.call(value)? == value, "a reply does not match its request");
    Ok(())
}

/// Gives the time at which this sender starts.
pub fn wait_for_start(round: &Round) -> u64 {
    let spin = if round.senders == 1 { SPIN_START_NS } else { 0 };
    std::thread::sleep(Duration::from_nanos(round.start.saturating_sub(now() + spin)));
    spin_until(round.start)
}

pub fn spin_until(time: u64) -> u64 {
    loop {
        let now = now();
        if now >= time {
            return now;
        }
    }
}

/// So that no page of it faults during the round.
pub fn touched_histogram() -> Histogram<u64> {
    let mut histogram = histogram();
    histogram.clear();
    std::hint::black_box(histogram)
}

pub fn recorded(histogram: &Histogram<u64>) -> Vec<(u64, u64)> {
    histogram
        .iter_recorded()
        .map(|step| (step.value_iterated_to(), step.count_at_value()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stalls once, for half of the round.
    struct Staller(Option<Duration>);

    impl Sender for Staller {
        fn call(&mut self, value: u64) -> Result<u64> {
            self.0.take().into_iter().for_each(std::thread::sleep);
            Ok(value)
        }

        fn post(&mut self, _: u64) -> Result<()> {
            unreachable!("the round is of calls")
        }
    }

    #[test]
    fn a_stall_counts_against_every_message_that_it_delays() {
        let round = Round {
            pattern: Pattern::Call,
            pace: Pace::Every(100_000),
            senders: 1,
            start: now(),
            length: 20_000_000,
        };
        let outcome = Staller(Some(Duration::from_millis(10))).run(&round).unwrap();
        assert_eq!(outcome.messages, 200);
        let delayed: u64 =
            outcome.latencies.iter().filter(|step| step.0 >= 1_000_000).map(|step| step.1).sum();
        assert!(delayed >= 90, "only {delayed} messages saw the stall");
    }
}
