//! A client that sends as fast as it can, dawdles now and then, and checks every outcome.

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossmem::{Client, Error, Loan, Pending, Replies, Size, Svc, batch_len};
use fastrand::Rng;

use crate::Bug;
use crate::keeper::Keeper;
use crate::scoreboard::{Connection, Counts, TARGETS};
use crate::workload::{self, CT, ELASTIC, LEAKER, MOST_IN_BATCH, Message, Payload};

const BREATH: Duration = Duration::from_millis(1);
/// One element in so many is kept for up to twice CT.
const DAWDLE_EVERY: u32 = 50_000;

pub fn run(scoreboard: &Counts, index: usize, seed: u64, bug: Option<Bug>) -> Result<()> {
    loop {
        let number = scoreboard.connections_begun.add_one();
        let mut rng = Rng::with_seed(seed ^ number);
        let Some((target, client)) = connect(scoreboard, number, &mut rng)? else {
            sleep(2 * BREATH);
            rest_for_audit(scoreboard, index);
            continue;
        };
        let mut conversation = Conversation {
            scoreboard,
            client: &client,
            record: scoreboard.connection(number),
            seed,
            target,
            number,
            keeper: Keeper::default(),
            next: 0,
            posts: 0,
            window: rng.usize(..8),
            in_flight: VecDeque::new(),
            rng,
            bug,
        };
        let outcome = conversation.hold().or_else(|error| conversation.judge_end(error));
        outcome.with_context(|| format!("client of connection {number}"))?;
        match bug.filter(|_| scoreboard.is_audit_due()) {
            Some(Bug::Hang) => sleep(Duration::MAX),
            Some(Bug::Leak) => {
                let leaker = workload::client(&Svc::default(), target).job(LEAKER).connect();
                let _ = leaker.and_then(|leaker| leaker.post(b""));
            }
            _ => {}
        }
        // Still connected: whatever quota it has cached must be there for the auditor.
        rest_for_audit(scoreboard, index);
    }
}

/// `None` while svcd or the target is away.
fn connect(scoreboard: &Counts, number: u64, rng: &mut Rng) -> Result<Option<(usize, Client)>> {
    let target = rng.usize(..TARGETS);
    let runs = &scoreboard.runs[target];
    let run = runs.registered.get();
    let options = workload::client(&Svc::default(), target).job(number.to_string());
    let connected = options.wait(workload::choose_wait(rng)).connect();
    let is_unharmed = run != 0 && runs.wanted.get() == run;
    match connected {
        Ok(client) => {
            scoreboard.connection(number).sent.run.set(if is_unharmed { run } else { 0 });
            Ok(Some((target, client)))
        }
        Err(Error::NoDaemon(_)) => Ok(None),
        // A name is not found while its target is stopped and svcd is new.
        Err(Error::NotActive { .. }) if !is_unharmed || target == ELASTIC => Ok(None),
        Err(error) => Err(error).context(format!("cannot connect to run {run}")),
    }
}

fn rest_for_audit(scoreboard: &Counts, index: usize) {
    while let audit = scoreboard.audit.get()
        && audit % 2 == 1
    {
        scoreboard.resting[index].set(audit);
        sleep(BREATH);
    }
}

struct Call<'a> {
    pending: Pending<'a>,
    reply: Payload,
    began: Instant,
}

struct Conversation<'a> {
    scoreboard: &'a Counts,
    client: &'a Client,
    record: &'a Connection,
    seed: u64,
    target: usize,
    number: u64,
    keeper: Keeper,
    next: u64,
    posts: u64,
    /// How many calls may stay in flight.
    window: usize,
    in_flight: VecDeque<Call<'a>>,
    rng: Rng,
    bug: Option<Bug>,
}

impl<'a> Conversation<'a> {
    fn hold(&mut self) -> Result<()> {
        let length = 1 << self.rng.u32(..22);
        while self.next < length && !self.scoreboard.is_audit_due() {
            // Early enough to judge a 254 by, and no clock read per message.
            let began = Instant::now();
            for _ in 0..self.rng.u32(1..64) {
                match self.rng.u32(..16) {
                    0 => self.send_batch(began)?,
                    _ => self.send_next(began)?,
                }
            }
            if self.rng.u32(..256) == 0 {
                self.flush()?;
            }
        }
        if self.bug == Some(Bug::Lose) && self.scoreboard.is_audit_due() {
            self.record.sent.messages.set(self.next + 1);
        }
        self.collect_until(0)?;
        // What a client has sent must also arrive if it leaves at once.
        if self.rng.bool() { self.flush() } else { Ok(()) }
    }

    fn send_next(&mut self, began: Instant) -> Result<()> {
        let shift =
            i64::from(self.bug == Some(Bug::Reorder)) - i64::from(self.bug == Some(Bug::Repeat));
        let number = self.next.saturating_add_signed(shift);
        let planted = self.bug.map(|_| Message::new(self.seed, self.target, self.number, number));
        // Long enough to hold its number, so that the target can tell what went wrong.
        let planted = planted.filter(|message| message.request.len > 8);
        let message =
            planted.unwrap_or_else(|| Message::new(self.seed, self.target, self.number, self.next));
        let mut replies = None;
        let reserves = self.target != ELASTIC || self.rng.bool();
        let reserved = message.reply.filter(|_| reserves).map_or(0, |reply| reply.len);
        let mut loan = self.loan(Size::new(message.request.len).with_reply(reserved))?;
        if let Some(loan) = loan.as_mut().filter(|_| self.rng.u32(..1024) == 0) {
            // Cancelled, so it must never be seen.
            loan.fill(0xff);
            return Ok(());
        }
        let sent = loan.ok_or(Error::Expired).and_then(|mut loan| {
            self.dawdle();
            message.request.write(&mut loan);
            if planted.is_some() && self.bug == Some(Bug::Tear) {
                loan[8] ^= 1;
            }
            match message.reply {
                Some(_) if message.items.is_some() => {
                    loan.stream().map(|all| replies = Some(all)).map(|()| None)
                }
                Some(reply) => loan.call().map(|pending| Some(Call { pending, reply, began })),
                None => loan.post().map(|()| None),
            }
        });
        // The same number goes again, so an expired message that did arrive shows as repeated.
        let Some(call) = self.unless_unsent(sent, 1, began)? else { return Ok(()) };
        self.next += 1;
        self.posts += u64::from(message.reply.is_none());
        self.record.sent.messages.set(self.next);
        if let (Some(replies), Some(reply), Some(items)) = (replies, message.reply, message.items) {
            self.read(replies, reply, items, began)?;
        }
        // A few calls are abandoned, and must arrive all the same.
        self.in_flight.extend(call.filter(|_| self.rng.u32(..64) != 0));
        self.collect_until(self.window)
    }

    /// The posts that come next, if there are any.
    fn send_batch(&mut self, began: Instant) -> Result<()> {
        let next =
            (self.next..).map(|number| Message::new(self.seed, self.target, self.number, number));
        let posts = next.take_while(|next| next.reply.is_none() && next.request.len <= 400);
        let posts =
            Vec::from_iter(posts.take(self.rng.usize(..=MOST_IN_BATCH)).map(|post| post.request));
        let len = batch_len(posts.iter().map(|post| post.len)) + self.rng.usize(..100);
        let Some(loan) = self.loan(Size::new(len))? else { return Ok(()) };
        let mut batch = loan.into_batch();
        for post in &posts {
            post.write(batch.push(post.len).context("a batch is too short")?);
        }
        self.dawdle();
        let count = posts.len() as u64;
        if self.unless_unsent(batch.post(), count, began)?.is_some() {
            (self.next, self.posts) = (self.next + count, self.posts + count);
            self.record.sent.messages.set(self.next);
        }
        Ok(())
    }

    /// Counts so many `posts` if their target has ended just as they were sent.
    fn unless_unsent<T>(
        &mut self,
        sent: crossmem::Result<T>,
        posts: u64,
        began: Instant,
    ) -> Result<Option<T>> {
        self.posts += if matches!(sent, Err(Error::Unconfirmed { .. })) { posts } else { 0 };
        self.unless_expired(sent, began)
    }

    /// Now and then it cancels the stream midway.
    fn read(
        &mut self,
        mut replies: Replies<'a>,
        reply: Payload,
        items: u64,
        began: Instant,
    ) -> Result<()> {
        let wanted = if self.rng.u32(..8) == 0 { self.rng.u64(..=items) } else { items + 1 };
        for number in 0..wanted {
            self.dawdle();
            let Some(item) = self.unless_expired(replies.next().transpose(), began)? else { break };
            ensure!(
                item.is_some() == (number < items),
                "a stream of {items} ends at item {number}"
            );
            if let Some(item) = item {
                reply.item(number).check(&item).context("in a stream")?;
                self.keeper.keep(reply.item(number), || item)?;
            }
        }
        Ok(())
    }

    /// `None` if CT took the loan before it could be handed out.
    fn loan(&mut self, size: Size) -> Result<Option<Loan<'a>>> {
        let mut loan = Err(Error::QueueFull);
        if !self.in_flight.is_empty() {
            loan = self.client.try_loan(size);
        }
        if matches!(loan, Err(Error::QueueFull | Error::BuffersFull)) {
            self.collect_until(0)?;
            loan = self.client.loan(size);
        }
        match loan {
            Err(Error::Expired) => Ok(None),
            loan => Ok(Some(loan?)),
        }
    }

    fn collect_until(&mut self, most: usize) -> Result<()> {
        while self.in_flight.len() > most {
            let index = self.rng.usize(..self.in_flight.len());
            let Some(Call { pending, reply, began }) = self.in_flight.remove(index) else { break };
            self.dawdle();
            if let Some(bytes) = self.unless_expired(pending.wait(), began)? {
                // The bytes must stay, even if CT takes the element meanwhile.
                self.dawdle();
                reply.check(&bytes).context("in the reply")?;
                self.keeper.keep(reply, || bytes.keep())?;
                self.unless_expired(bytes.release(), began)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.client.flush()?;
        self.check_confirmed(0)
    }

    fn check_confirmed(&self, unconfirmed: u64) -> Result<()> {
        let (sent, received) = (self.posts, self.record.received.posts.get());
        ensure!(
            unconfirmed <= sent && received >= sent - unconfirmed,
            "posts are lost: {sent} sent, {unconfirmed} unconfirmed, but {received} received"
        );
        Ok(())
    }

    fn dawdle(&mut self) {
        if self.rng.u32(..DAWDLE_EVERY) == 0 {
            sleep(CT.mul_f32(2.0 * self.rng.f32()));
        }
    }

    fn unless_expired<T>(&self, result: crossmem::Result<T>, began: Instant) -> Result<Option<T>> {
        if !matches!(result, Err(Error::Expired)) {
            return Ok(Some(result?));
        }
        ensure!(began.elapsed() >= CT, "response 254 came after only {:?}", began.elapsed());
        self.scoreboard.expired.add_one();
        Ok(None)
    }

    /// Only 148 may end a conversation, and only once its target has been harmed.
    fn judge_end(&mut self, error: anyhow::Error) -> Result<()> {
        let is_harmed = self.record.run() != self.scoreboard.runs[self.target].wanted.get();
        if !is_harmed || error.downcast_ref().and_then(Error::response) != Some(148) {
            return Err(error);
        }
        self.scoreboard.cut_off.add_one();
        self.in_flight.clear();
        match self.client.flush() {
            Err(Error::Unconfirmed { posts, .. }) => self.check_confirmed(posts),
            flushed => self.check_confirmed(flushed.map(|()| 0)?),
        }
    }
}
