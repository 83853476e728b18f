//! A target that checks every message, and finishes some of them out of order.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossmem::{Error, Force, Request, Svc, Target};
use fastrand::Rng;

use crate::keeper::Keeper;
use crate::scoreboard::Counts;
use crate::workload::{self, CT, ELASTIC, LARGEST, LEAKER, MEMORY_LIMIT, Message, POOLS, Payload};

/// A worker is told one by its index.
pub const FORCES: [Force; 3] = [Force::No, Force::Stale, Force::Yes];

pub fn run(scoreboard: &Counts, index: usize, run: u64, force: usize, seed: u64) -> Result<()> {
    let signals = crossmem_svcd::server::block_end_signals()?;
    let mut rng = Rng::with_seed(seed ^ run << 32);
    let target = register(index, FORCES[force], &mut rng).context(format!("run {run}"))?;
    let stopper = target.stopper();
    std::thread::spawn(move || signals.wait().map(|_| stopper.stop()));
    let runs = &scoreboard.runs[index];
    runs.registered.raise_to(run);

    let most_held = rng.usize(..4);
    let (mut held, mut keeper) = (Vec::new(), Keeper::default());
    let mut serve_one = || -> Result<()> {
        let is_replaced = runs.registered.get() > run;
        let request =
            if held.is_empty() { Some(target.receive()?) } else { target.try_receive()? };
        let limit = if request.is_some() { most_held } else { 0 };
        if let Some(mut request) = request {
            ensure!(!is_replaced, "it was given a message after it had been forced out");
            let job = request.sender().job();
            if job == LEAKER {
                std::mem::forget(request);
                return Ok(());
            }
            let next = |bytes: &[u8], kind| {
                check(scoreboard, (bytes, kind), (index, job.parse()?), run, seed)
            };
            let message = next(&request, (request.is_call(), request.is_stream()))?;
            for post in request.batch([1, 1, 3, usize::MAX][rng.usize(..4)]).skip(1) {
                next(post, (false, false))?;
            }
            keeper.keep(message.request, || request.keep())?;
            held.push((request, message));
        }
        while held.len() > limit {
            let (request, message) = held.swap_remove(rng.usize(..held.len()));
            finish(request, &message, most_held > 0)?;
        }
        Ok(())
    };
    let error = loop {
        if let Err(error) = serve_one() {
            break error;
        }
    };
    match error.downcast_ref() {
        Some(Error::ForcedOut) if runs.wanted.get() != run => Ok(()),
        Some(Error::Stopped) => {
            held.into_iter().try_for_each(|(request, message)| finish(request, &message, true))
        }
        _ => Err(error.context(format!("run {run} of target {}", workload::address(index)))),
    }
}

fn register(index: usize, mut force: Force, rng: &mut Rng) -> Result<Target> {
    let (elements, buffers) = POOLS[index];
    let mut options = Target::at(&workload::address(index))
        .svc(&workload::svc(&Svc::default()))
        .elements(elements)
        .buffers(buffers)
        .timeout(CT)
        .wait(workload::choose_wait(rng));
    if index == ELASTIC {
        options = options.memory_limit(MEMORY_LIMIT);
    }
    if rng.u32(..8) == 0 {
        options = options.batch_wakeups(Duration::from_millis(1));
    }
    loop {
        match options.clone().force(force).register() {
            Err(Error::NoDaemon(_)) => std::thread::sleep(Duration::from_millis(1)),
            registered => return Ok(registered?),
        }
        if force == Force::No {
            // svcd may have died between making the entry and saying so.
            force = Force::Stale;
        }
    }
}

/// Checks that a request is the next of its connection, and counts it.
fn check(
    scoreboard: &Counts,
    (request, (is_call, is_stream)): (&[u8], (bool, bool)),
    (index, connection): (usize, u64),
    run: u64,
    seed: u64,
) -> Result<Message> {
    let received = &scoreboard.connection(connection).received;
    let number = received.messages.get();
    let message = Message::new(seed, index, connection, number);
    message.request.check(request).with_context(|| format!("connection {connection}"))?;
    ensure!(
        (is_call, is_stream) == (message.reply.is_some(), message.items.is_some()),
        "connection {connection}: message {number} is of the wrong kind"
    );
    if is_stream {
        scoreboard.streams.add_one();
    } else if request.len() > LARGEST {
        scoreboard.large.add_one();
    }
    received.run.set(run);
    received.posts.set(received.posts.get() + u64::from(!is_call));
    received.messages.set(number + 1);
    Ok(message)
}

fn finish(request: Request<'_>, message: &Message, was_held: bool) -> Result<()> {
    if was_held {
        message.request.check(&request).context("a request changed while it was held")?;
    }
    match (message.reply, message.items) {
        (Some(reply), Some(items)) => match stream(request, reply, items) {
            Err(Error::Cancelled | Error::Expired) => Ok(()),
            streamed => Ok(streamed?),
        },
        (Some(reply), None) => Ok(request.reply_with(reply.len, |_, bytes| reply.write(bytes))?),
        (None, _) => Ok(()),
    }
}

fn stream(request: Request<'_>, reply: Payload, items: u64) -> crossmem::Result<()> {
    let mut stream = request.stream()?;
    for item in (0..items).map(|number| reply.item(number)) {
        let mut loan = stream.loan(item.len)?;
        item.write(&mut loan);
        loan.send()?;
    }
    stream.finish()
}
