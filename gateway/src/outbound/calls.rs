//! Calls to a remote target. None is ever sent twice.
//!
//! A long message goes in parts, each when the one before has arrived, as the broker drops
//! a connection that falls behind.

use std::cell::Cell;
use std::time::Duration;

use async_nats::Subject;
use bytes::Bytes;
use crossmem::remote::Failure;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::held::Held;
use crate::broker::{Asked, Broker};
use crate::pace::Pace;
use crate::wire::{self, CallFrame, Caller, Step, Verdict};

/// The way to one remote target.
pub struct Route {
    broker: Broker,
    subject: Subject,
    link: u64,
    last_number: Cell<u64>,
    pace: Pace,
    /// The run of its gateway, while that can be reached.
    gateway: watch::Receiver<Option<u64>>,
    pub reply_timeout: Duration,
}

/// One call, from its first frame to its last.
pub struct Exchange<'a> {
    route: &'a Route,
    caller: &'a Caller,
    number: u64,
    deadline: Instant,
    gateway: u64,
}

/// An exchange that awaits its reply, apart from what it borrows.
pub struct Sent {
    number: u64,
    deadline: Instant,
    gateway: u64,
    asked: Asked,
}

impl Route {
    pub fn new(
        broker: Broker,
        subject: Subject,
        link: u64,
        gateway: watch::Receiver<Option<u64>>,
        reply_timeout: Duration,
    ) -> Self {
        let (last_number, pace) = Default::default();
        Self { broker, subject, link, last_number, pace, gateway, reply_timeout }
    }

    pub fn begin<'a>(
        &'a self,
        caller: &'a Caller,
        deadline: Instant,
    ) -> Result<Exchange<'a>, Failure> {
        let gateway = self.gateway.borrow().filter(|_| self.broker.is_connected());
        self.last_number.set(self.last_number.get() + 1);
        let (number, gateway) = (self.last_number.get(), gateway.ok_or(Failure::Unreachable)?);
        Ok(Exchange { route: self, caller, number, deadline, gateway })
    }

    /// Waits for the reply to `call`, and gives it or the failure to the client.
    pub async fn finish(&self, caller: &Caller, sent: Sent, call: Held) {
        let Sent { number, deadline, gateway, asked } = sent;
        let exchange = Exchange { route: self, caller, number, deadline, gateway };
        // An error in replying is one that the client is told of, or the proxy's end.
        match exchange.receive(asked, call.request().reply_capacity()).await {
            Ok((Verdict::Reply(_), reply)) => drop(call.release().reply(&reply)),
            Ok((Verdict::TooLarge(len), _)) if len as usize > call.request().reply_capacity() => {
                drop(call.release().loan_reply(len as usize));
            }
            Ok((Verdict::Failed(code), text)) => match Failure::from_code(code) {
                Some(failure) => call.fail(failure),
                None if text.is_empty() => drop(call.release()),
                None => drop(call.release().fail(&String::from_utf8_lossy(&text))),
            },
            Ok(_) => call.fail(Failure::NoReply),
            Err(failure) => call.fail(failure),
        }
    }

    /// Lets the remote gateway drop its connection for a client that has gone.
    pub async fn close(&self, caller: &Caller) {
        let frame =
            CallFrame { link: self.link, caller: caller.clone(), number: 0, step: Step::Close };
        self.broker.tell(self.subject.clone(), wire::encode(&frame, &[])).await;
    }
}

impl Exchange<'_> {
    /// Runs `work` until the deadline, or until the remote gateway is lost.
    pub async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let mut gateway = self.route.gateway.clone();
        let is_lost = async {
            // A proxy that is retired still waits for its last replies.
            if gateway.wait_for(|&run| run != Some(self.gateway)).await.is_err() {
                std::future::pending().await
            }
        };
        tokio::select! {
            biased;
            done = work => return Ok(done),
            () = sleep_until(self.deadline) => {}
            () = is_lost => {}
        }
        self.route.pace.start_over();
        Err(Failure::NoReply)
    }

    /// Sends all of a request.
    pub async fn send(self, request: &[u8], reply_capacity: usize) -> Result<Sent, Failure> {
        let left = self.deadline.checked_duration_since(Instant::now()).ok_or(Failure::NoReply)?;
        let mut step = Step::Begin {
            len: request.len() as u32,
            reply_capacity: reply_capacity as u32,
            millis_left: left.as_millis() as u64,
        };
        let (Route { broker, pace, .. }, mut offset) = (self.route, 0);
        loop {
            let end = request.len().min(offset + broker.step_bytes(pace));
            let asked = self.ask(step, &request[offset..end]).await?;
            if end == request.len() {
                let Self { number, deadline, gateway, .. } = self;
                return Ok(Sent { number, deadline, gateway, asked });
            }
            let sent = Instant::now();
            match self.hear(asked).await?.0 {
                Verdict::GoOn => {
                    pace.note(end - offset, sent.elapsed());
                    (offset, step) = (end, Step::Continue { offset: end as u32 });
                }
                Verdict::Failed(code) => {
                    return Err(Failure::from_code(code).unwrap_or(Failure::Gone));
                }
                _ => return Err(Failure::NoReply),
            }
        }
    }

    /// Waits until the caller's earlier calls have been delivered, or never will be.
    pub async fn fence(self) -> Result<(), Failure> {
        self.hear(self.ask(Step::Fence, &[]).await?).await.map(drop)
    }

    async fn receive(&self, asked: Asked, capacity: usize) -> Result<(Verdict, Bytes), Failure> {
        let (verdict, first) = self.hear(asked).await?;
        let len = match verdict {
            Verdict::Reply(len) if (first.len() + 1..=capacity).contains(&(len as usize)) => len,
            Verdict::Reply(len) if len as usize != first.len() => return Err(Failure::NoReply),
            _ => return Ok((verdict, first)),
        };
        let mut reply = Vec::with_capacity(len as usize);
        reply.extend_from_slice(&first);
        while reply.len() < len as usize {
            let asked = self.ask(Step::Fetch { offset: reply.len() as u32 }, &[]).await?;
            // The call has run, so no failure may now say that it has not.
            match self.hear(asked).await {
                Ok((Verdict::Reply(_), part)) if !part.is_empty() => reply.extend_from_slice(&part),
                _ => return Err(Failure::NoReply),
            }
        }
        Ok((verdict, reply.into()))
    }

    async fn ask(&self, step: Step, payload: &[u8]) -> Result<Asked, Failure> {
        let Route { broker, subject, link, .. } = self.route;
        let frame =
            CallFrame { link: *link, caller: self.caller.clone(), number: self.number, step };
        self.in_time(broker.ask(subject.clone(), wire::encode(&frame, payload))).await
    }

    async fn hear(&self, asked: Asked) -> Result<(Verdict, Bytes), Failure> {
        let body = self.in_time(asked.answer()).await?.ok_or(Failure::Unreachable)?;
        wire::decode(&body).map_err(|_| Failure::NoReply)
    }
}
