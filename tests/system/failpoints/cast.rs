//! A target and a client that carry on through faults as real programs would.

use std::collections::HashMap;
use std::time::Duration;

use crossmem::{Client, Error, Force, Loan, Replies, ReplyStream, Result, Target};
use serde::{Deserialize, Serialize};

use super::journal::{Event, Journal};
use crate::fixture::*;

pub const ELEMENTS: u32 = 20;
pub const BUFFERS: u32 = 16;
/// Also an elastic target's memory limit.
const WHOLE_POOL: usize = 4096 * BUFFERS as usize;
/// More than can wait to be read.
const ITEMS: u64 = 300;

/// Retries while svcd or the target is away.
fn persist<T>(attempt: impl Fn() -> Result<T>) -> T {
    let mut outcome = None;
    until("svcd and the target are back", || {
        outcome =
            attempt().inspect_err(|e| assert!(matches!(e.response(), Some(148 | 213)), "{e}")).ok();
        outcome.is_some()
    });
    outcome.unwrap()
}

/// Checks and echoes messages, until it is forced out or told to stop.
pub fn target(cue: &mut Cue) {
    let (timeout, ousts, is_elastic): (Duration, bool, bool) = cue.hear();
    let options = Target::options(ID).elements(ELEMENTS).buffers(BUFFERS).timeout(timeout);
    let options = options.force(if ousts { Force::Yes } else { Force::Stale });
    let options = match is_elastic {
        true => options.elastic(true).max_message(WHOLE_POOL).memory_limit(WHOLE_POOL),
        false => options,
    };
    let target = persist(|| options.register());
    cue.go();
    let stopper = target.stopper();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            cue.wait();
            stopper.stop();
        });
        let end = serve(&target).unwrap_err();
        assert!(matches!(end, Error::Stopped | Error::ForcedOut), "{end}");
        drop(target);
        std::process::exit(0);
    });
}

fn serve(target: &Target) -> Result<()> {
    let mut clients = HashMap::new();
    loop {
        let request = target.receive()?;
        let (journal, number) =
            clients.entry(request.sender().job()).or_insert_with_key(|job| (Journal::of(job), 0));
        assert!(*request == message(*number, request.len()), "message {number} is wrong");
        *number += 1;
        journal.note(Event::Received);
        let kept = request.keep();
        let served = match (request.is_call(), request.is_stream()) {
            (_, true) => stream(request.stream()?),
            (true, _) => request.reply(&kept),
            _ => Ok(()),
        };
        match served {
            Err(Error::Cancelled | Error::Expired) => {}
            served => served?,
        }
    }
}

fn stream(mut stream: ReplyStream) -> Result<()> {
    for number in 0..ITEMS {
        // A svcd that is stopped just after CT does not wake it.
        while let Err(error) = stream.send_timeout(&mixed_message(number), BRIEFLY) {
            if !matches!(error, Error::TimedOut) {
                return Err(error);
            }
        }
    }
    stream.finish()
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum Chore {
    /// Only connect, if need be.
    Attach,
    /// Posts and calls of every kind, and a flush.
    Traffic,
    /// One small post, which needs no running target.
    Post,
    /// A call that needs every buffer.
    WholePool,
    /// Large posts and calls.
    Large,
    /// Read a stream to its end, once its target has had time to fill it.
    Stream,
    /// Begin a stream, and read it at the start of the next chore.
    Neglect,
    /// Take a loan, and send it at the start of the next chore.
    Hold,
    /// Hang up with posts queued and a loan leaked, and connect again.
    Leave,
}

/// Does each chore that it is told, on a new connection if the old one is cut off.
pub fn client(cue: &mut Cue) {
    let mut chore = cue.hear();
    for serial in 0.. {
        let job = format!("{}-{serial}", std::process::id());
        let client = persist(|| Client::options(ID).job(&job).connect());
        let mut line = Line { client: &client, journal: Journal::of(&job), sent: 0, open_calls: 0 };
        if let Err(error) = line.obey(&mut chore, cue) {
            assert_eq!(error.response(), Some(148), "{error}");
            line.journal.note(Event::CutOff);
        }
        let in_doubt = client.unconfirmed() + line.open_calls;
        (0..in_doubt).for_each(|_| line.journal.note(Event::Doubted));
    }
}

struct Line<'a> {
    client: &'a Client,
    journal: Journal,
    sent: u64,
    /// Calls since the last reply.
    open_calls: u64,
}

/// A short CT can run out at any step on a busy machine.
fn unless_expired<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Expired) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl<'a> Line<'a> {
    /// Returns in order to leave.
    fn obey(&mut self, chore: &mut Chore, cue: &mut Cue) -> Result<()> {
        loop {
            let (mut held, mut neglected) = (None, None);
            match *chore {
                Chore::Attach => {}
                Chore::Traffic => self.traffic()?,
                Chore::Post => self.post(8)?,
                Chore::WholePool => while !self.call(self.client.max_message(), true)? {},
                Chore::Large => {
                    (0..4).try_for_each(|_| self.post(20_000))?;
                    self.call(40_000, true)?;
                }
                Chore::Stream => {
                    let replies = self.stream()?;
                    std::thread::sleep(Duration::from_millis(5));
                    self.read(replies)?;
                }
                Chore::Neglect => neglected = self.stream()?,
                Chore::Hold => held = Some(self.loan(4096)?),
                Chore::Leave => {
                    (0..5).try_for_each(|_| self.post(368))?;
                    std::mem::forget(self.loan(4096)?);
                    *chore = Chore::Attach;
                    return Ok(());
                }
            }
            cue.go();
            *chore = cue.hear();
            self.read(neglected)?;
            held.map_or(Ok(()), |loan| self.send(loan))?;
        }
    }

    fn traffic(&mut self) -> Result<()> {
        for round in 0..40 {
            let len = [8, 160, 368, 5000][scramble(round) as usize % 4];
            match round % 8 {
                3 | 6 | 7 => drop(self.call(len, round % 8 != 6)?),
                _ => self.post(len)?,
            }
        }
        self.client.flush()
    }

    /// Filled with the next message.
    fn loan(&self, len: usize) -> Result<Loan<'a>> {
        loop {
            if let Some(mut loan) = unless_expired(self.client.loan(len))? {
                loan.copy_from_slice(&message(self.sent, len));
                return Ok(loan);
            }
        }
    }

    fn post(&mut self, len: usize) -> Result<()> {
        self.send(self.loan(len)?)
    }

    fn send(&mut self, loan: Loan) -> Result<()> {
        unless_expired(loan.post())?.inspect(|()| self.count());
        Ok(())
    }

    /// True if it got the reply.
    fn call(&mut self, len: usize, collects: bool) -> Result<bool> {
        let Some(pending) = unless_expired(self.loan(len)?.call())? else { return Ok(false) };
        self.count();
        self.open_calls += 1;
        if !collects {
            return Ok(false);
        }
        let Some(reply) = unless_expired(pending.wait())? else { return Ok(false) };
        assert!(*reply.keep() == message(self.sent - 1, len), "the reply is torn");
        self.open_calls = 0;
        Ok(true)
    }

    fn stream(&mut self) -> Result<Option<Replies<'a>>> {
        let replies = unless_expired(self.loan(8)?.stream())?;
        replies.iter().for_each(|_| self.count());
        self.open_calls += u64::from(replies.is_some());
        Ok(replies)
    }

    fn read(&mut self, replies: Option<Replies>) -> Result<()> {
        let Some(replies) = replies else { return Ok(()) };
        if let Some(items) = unless_expired(replies.collect::<Result<Vec<_>>>())? {
            assert!(items.iter().map(|item| item.to_vec()).eq((0..ITEMS).map(mixed_message)));
            self.open_calls = 0;
        }
        Ok(())
    }

    fn count(&mut self) {
        self.sent += 1;
        self.journal.note(Event::Sent);
    }
}
