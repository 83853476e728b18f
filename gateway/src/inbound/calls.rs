//! Other nodes' calls to one target. Each caller's are delivered in order.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, Subject, Subscriber};
use bytes::Bytes;
use crossmem::remote::Failure;
use crossmem::shared::{Loan, Pending, Reply};
use crossmem::{Error, Size};
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, interval, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::clients::{Clients, IDLE_LIMIT, Origin};
use crate::broker::Broker;
use crate::pace::Pace;
use crate::wire::{self, CallFrame, Step, Verdict};

/// The most that waits here for room in the target's pool. Beyond it, calls get response 151.
const QUEUE_BYTES: usize = 64 << 20;
const LEAST_FRAME_BYTES: usize = 1024;
/// How long the broker may take to confirm that no more frames will come.
const DRAIN: Duration = Duration::from_secs(1);
const LONGEST_CALL: Duration = Duration::from_secs(100_000_000);

struct Frame {
    header: CallFrame,
    payload: Bytes,
    reply_to: Subject,
    arrived: Instant,
    _room: OwnedSemaphorePermit,
}

/// A request of which some parts have come.
struct Partial {
    number: u64,
    loan: Loan,
    filled: usize,
    deadline: Instant,
}

/// A reply of which some parts have gone.
struct Unfetched {
    reply: Reply,
    /// That of its caller's replies.
    pace: Rc<Pace>,
    /// The length of the latest part, and when it went.
    last_part: Option<(usize, Instant)>,
    /// Dropping it ends the call's task.
    _waiting: oneshot::Sender<()>,
}

pub struct Desk {
    broker: Broker,
    clients: Rc<Clients>,
    /// The same, but for members.
    posters: Rc<Clients>,
    tasks: TaskTracker,
    end: CancellationToken,
    room: Arc<Semaphore>,
    /// By link and number.
    unfetched: RefCell<HashMap<(u64, u64), Unfetched>>,
}

impl Desk {
    pub fn new(
        broker: Broker,
        [clients, posters]: [Rc<Clients>; 2],
        tasks: TaskTracker,
        end: CancellationToken,
    ) -> Rc<Self> {
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        Rc::new(Self { broker, clients, posters, tasks, end, room, unfetched: RefCell::default() })
    }

    pub async fn serve(self: Rc<Self>, mut frames: Subscriber) {
        let mut queues = HashMap::<Origin, mpsc::UnboundedSender<Frame>>::new();
        let mut sweeps = interval(IDLE_LIMIT / 10);
        loop {
            tokio::select! {
                Some(message) = frames.next() => drop(self.take(message, &mut queues).await),
                _ = sweeps.tick() => {
                    self.clients.forget_idle();
                    self.posters.forget_idle();
                    queues.retain(|_, queue| !queue.is_closed());
                }
                () = self.end.cancelled() => break,
            }
        }
        // What has already arrived is still answered.
        if frames.drain().await.is_ok() {
            while let Ok(Some(message)) = timeout_at(Instant::now() + DRAIN, frames.next()).await {
                self.take(message, &mut queues).await;
            }
        }
    }

    async fn take(
        self: &Rc<Self>,
        message: Message,
        queues: &mut HashMap<Origin, mpsc::UnboundedSender<Frame>>,
    ) -> Option<()> {
        let (header, payload) = wire::decode::<CallFrame>(&message.payload).ok()?;
        let origin = (header.link, header.caller.connection);
        if let Step::Close = header.step {
            self.clients.forget(origin);
            self.posters.forget(origin);
            return queues.remove(&origin).map(drop);
        }
        let reply_to = message.reply?;
        // Not in the queue, where a loan may be waiting for the room that this reply holds.
        if let Step::Fetch { offset } = header.step {
            self.send_part(reply_to, (header.link, header.number), offset as usize).await;
            return Some(());
        }
        let bytes = payload.len().max(LEAST_FRAME_BYTES).try_into().ok()?;
        let Ok(_room) = Arc::clone(&self.room).try_acquire_many_owned(bytes) else {
            // A refused fence would let posts overtake. Unanswered, it waits for the calls' ends.
            if !matches!(header.step, Step::Fence) {
                self.say(reply_to, Failure::QueueFull.into()).await;
            }
            return None;
        };
        if queues.get(&origin).is_none_or(mpsc::UnboundedSender::is_closed) {
            let (queue, inbox) = mpsc::unbounded_channel();
            self.tasks.spawn_local(Rc::clone(self).deliver_in_order(inbox));
            queues.insert(origin, queue);
        }
        queues[&origin]
            .send(Frame { header, payload, reply_to, arrived: Instant::now(), _room })
            .ok()
    }

    async fn deliver_in_order(self: Rc<Self>, mut inbox: mpsc::UnboundedReceiver<Frame>) {
        let (mut partial, mut last_begun) = (None::<Partial>, 0);
        let pace = Rc::new(Pace::default());
        loop {
            let limit = partial.as_ref().map_or(Instant::now() + IDLE_LIMIT, |part| part.deadline);
            let frame = match timeout_at(limit, inbox.recv()).await {
                Ok(Some(frame)) => frame,
                Err(_) if partial.take().is_some() => continue,
                _ => return,
            };
            let CallFrame { link, number, step, .. } = frame.header;
            let request = match (step, partial.take()) {
                // No call runs twice, even if its frame comes twice.
                (Step::Begin { .. }, _) if number <= last_begun => continue,
                (Step::Begin { len, reply_capacity, millis_left }, _) => {
                    last_begun = number;
                    let size = Size::new(len as usize).with_reply(reply_capacity as usize);
                    self.begin(&frame, size, Duration::from_millis(millis_left)).await
                }
                (Step::Continue { offset }, Some(request))
                    if (request.number, request.filled) == (number, offset as usize) =>
                {
                    Ok(request)
                }
                (Step::Fence, _) => Err(Verdict::GoOn),
                _ => Err(Failure::NoReply.into()),
            };
            match request.and_then(|request| request.filled_with(&frame.payload)) {
                Ok(Partial { loan, filled, deadline, .. }) if filled == loan.len() => match loan
                    .call()
                {
                    Ok(pending) => {
                        let relay = Rc::clone(&self).relay(
                            pending,
                            (link, number),
                            (frame.reply_to, Rc::clone(&pace)),
                            deadline,
                        );
                        self.tasks.spawn_local(relay);
                    }
                    Err(error) => self.say(frame.reply_to, self.judge(&frame.header, &error)).await,
                },
                Ok(request) => {
                    partial = Some(request);
                    self.say(frame.reply_to, Verdict::GoOn).await;
                }
                Err(verdict) => self.say(frame.reply_to, verdict).await,
            }
        }
    }

    async fn begin(&self, frame: &Frame, size: Size, left: Duration) -> Result<Partial, Verdict> {
        let CallFrame { link, caller, number, .. } = &frame.header;
        let deadline = frame.arrived + left.min(LONGEST_CALL);
        let loan = async { self.clients.get(*link, caller).await?.loan_async(size).await };
        match timeout_at(deadline, loan).await {
            // Its caller has given up on it.
            _ if Instant::now() > deadline => Err(Failure::NoReply.into()),
            Ok(Ok(loan)) => Ok(Partial { number: *number, loan, filled: 0, deadline }),
            Ok(Err(error)) => Err(self.judge(&frame.header, &error)),
            Err(_) => Err(Failure::NoReply.into()),
        }
    }

    async fn relay(
        self: Rc<Self>,
        mut pending: Pending,
        call: (u64, u64),
        (reply_to, pace): (Subject, Rc<Pace>),
        deadline: Instant,
    ) {
        let reply = match timeout_at(deadline, pending.wait_async()).await {
            Ok(Ok(reply)) => reply,
            Ok(Err(Error::Failed { message, .. })) => {
                let text = &message.as_bytes()[..message.len().min(self.broker.part_bytes())];
                return self.broker.tell(reply_to, wire::encode(&Verdict::Failed(0), text)).await;
            }
            Ok(Err(error)) => return self.say(reply_to, verdict(&error, Failure::NoReply)).await,
            Err(_) => return,
        };
        let (_waiting, fetched) = oneshot::channel();
        let unfetched = Unfetched { reply, pace, last_part: None, _waiting };
        self.unfetched.borrow_mut().insert(call, unfetched);
        self.send_part(reply_to, call, 0).await;
        if timeout_at(deadline, fetched).await.is_err() {
            self.unfetched.borrow_mut().remove(&call);
        }
    }

    async fn send_part(&self, reply_to: Subject, call: (u64, u64), offset: usize) {
        let body = self.next_part(call, offset);
        self.broker.wait_for_uplink(body.len()).await;
        self.broker.tell(reply_to, body).await;
    }

    fn next_part(&self, call: (u64, u64), offset: usize) -> Bytes {
        let mut unfetched = self.unfetched.borrow_mut();
        let Some(Unfetched { reply, pace, last_part, .. }) =
            unfetched.get_mut(&call).filter(|unfetched| offset <= unfetched.reply.len())
        else {
            return wire::encode(&Verdict::from(Failure::NoReply), &[]);
        };
        if let Some((bytes, sent)) = last_part {
            pace.note(*bytes, sent.elapsed());
        }
        let bytes = match self.end.is_cancelled() {
            // Nobody could ask for the rest.
            true => self.broker.part_bytes(),
            false => self.broker.step_bytes(pace),
        };
        let end = reply.len().min(offset + bytes);
        *last_part = Some((end - offset, Instant::now()));
        let body = wire::encode(&Verdict::Reply(reply.len() as u32), &reply[offset..end]);
        if end == reply.len() {
            unfetched.remove(&call);
        }
        body
    }

    /// Also lets go of a connection that has ended, so that the next call makes a new one.
    fn judge(&self, header: &CallFrame, error: &Error) -> Verdict {
        if error.response() == Some(148) {
            self.clients.forget((header.link, header.caller.connection));
        }
        verdict(error, Failure::Unreachable)
    }

    async fn say(&self, reply_to: Subject, verdict: Verdict) {
        self.broker.tell(reply_to, wire::encode(&verdict, &[])).await;
    }
}

impl Partial {
    fn filled_with(mut self, part: &[u8]) -> Result<Self, Verdict> {
        let space = self.loan.get_mut(self.filled..self.filled + part.len());
        space.ok_or(Failure::NoReply)?.copy_from_slice(part);
        self.filled += part.len();
        Ok(self)
    }
}

fn verdict(error: &Error, otherwise: Failure) -> Verdict {
    match error {
        Error::Rejected => Verdict::Failed(0),
        Error::ReplyTooLarge { len, .. } => Verdict::TooLarge(*len as u32),
        Error::Expired => Failure::Expired.into(),
        Error::NotActive { id: 0, .. } if !error.may_have_run() => Failure::Unreachable.into(),
        Error::NotActive { .. } | Error::TooLarge { .. } => Failure::Gone.into(),
        error => {
            tracing::warn!("cannot deliver a call: {error}");
            otherwise.into()
        }
    }
}
