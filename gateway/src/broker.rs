//! The connection to NATS, which comes and goes.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use async_nats::{Client, ConnectErrorKind, Event, Message, Subject, jetstream};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::{Mutex, oneshot, watch};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, timeout};

use crate::failure_log::FailureLog;
use crate::pace::{Pace, STEP};
use crate::security::Access;
use crate::wire::OVERHEAD_BYTES;

/// Between two attempts at something that failed.
pub const RETRY: Duration = Duration::from_millis(250);
/// After three of these without a whole message, a broker counts as gone. That is longer than
/// the 10 s for which a broker by default tries to write one.
const PING_INTERVAL: Duration = Duration::from_secs(4);
/// Half of the time that JetStream has for an answer, apart from what the link takes.
const HALF_PATIENCE: Duration = Duration::from_secs(3);
/// Only in case a round trip's message is dropped while the connection stands.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(60);
const LEAST_MAX_PAYLOAD: usize = 1024;
/// Longer messages would hold up the calls behind them, and gain nothing.
const MOST_PART_BYTES: usize = 512 * 1024;

/// A number for the present connection, or `None` while there is none.
pub type Connection = Option<u64>;

#[derive(Clone)]
pub struct Broker {
    pub client: Client,
    /// Its requests have no deadline of their own. See [`Self::in_time`].
    pub jetstream: jetstream::Context,
    pub connection: watch::Receiver<Connection>,
    inbox: Rc<Inbox>,
    uplink: Rc<Uplink>,
}

/// What is on its way to the broker, in windows of about one step. A round trip follows each.
#[derive(Default)]
struct Uplink {
    pace: Pace,
    window: Mutex<Window>,
}

#[derive(Default)]
struct Window {
    bytes: usize,
    opened: Option<Instant>,
    /// Ends when the window before has arrived.
    earlier: Option<JoinHandle<()>>,
}

/// Where answers arrive. The client's own requests cannot be sent first and awaited later.
struct Inbox {
    prefix: String,
    last: Cell<u64>,
    waiting: RefCell<HashMap<u64, oneshot::Sender<Message>>>,
}

impl Broker {
    /// Waits for a server that is down, but gives up on one that refuses.
    pub async fn connect(node: &str, access: Access) -> Result<Self> {
        let place = access.place();
        let (tell, connection) = watch::channel(Some(0));
        let failures = std::sync::Mutex::default();
        let options = access
            .options
            .name(format!("crossmem gateway {node}"))
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(|attempts| RETRY * attempts.saturating_sub(1).min(4) as u32)
            .event_callback(move |event| {
                note(&event, &tell, &mut failures.lock().expect("no event panics"));
                async {}
            });
        let mut failure = FailureLog::default();
        let client = loop {
            match options.clone().connect(access.servers.as_slice()).await {
                Ok(client) => break client,
                Err(error) if is_passing(&error) => {
                    failure.warn(format!(
                        "cannot reach NATS at {place}, and will go on trying: {error}"
                    ));
                }
                Err(error) => bail!("cannot connect to NATS at {place}: {error}"),
            }
            sleep(RETRY).await;
        };
        let max_payload = client.max_payload();
        ensure!(
            max_payload >= LEAST_MAX_PAYLOAD,
            "the broker's max_payload is {max_payload}, but must be at least {LEAST_MAX_PAYLOAD}"
        );
        let prefix = client.new_inbox();
        let mut answers = client.subscribe(format!("{prefix}.*")).await?;
        let inbox = Rc::new(Inbox { prefix, last: Cell::new(0), waiting: RefCell::default() });
        let sorter = Rc::clone(&inbox);
        spawn_local(async move {
            while let Some(answer) = answers.next().await {
                let number = answer.subject.rsplit('.').next().and_then(|last| last.parse().ok());
                let asker = number.and_then(|number| sorter.waiting.borrow_mut().remove(&number));
                if let Some(asker) = asker {
                    let _ = asker.send(answer);
                }
            }
        });
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(Duration::MAX);
        Ok(Self { jetstream, client, connection, inbox, uplink: Rc::default() })
    }

    pub fn is_connected(&self) -> bool {
        self.connection.borrow().is_some()
    }

    /// The most payload that one message takes.
    pub fn part_bytes(&self) -> usize {
        (self.client.max_payload().max(LEAST_MAX_PAYLOAD) - OVERHEAD_BYTES).min(MOST_PART_BYTES)
    }

    /// The payload for one message on a path with this pace.
    pub fn step_bytes(&self, pace: &Pace) -> usize {
        self.part_bytes().min(pace.bytes())
    }

    /// How many bytes have arrived so far, and how many whole messages.
    pub fn received(&self) -> (u64, u64) {
        let counts = self.client.statistics();
        (counts.in_bytes.load(Ordering::Relaxed), counts.in_messages.load(Ordering::Relaxed))
    }

    /// Call before sending a payload. It holds senders back, in order, while the link is two
    /// steps behind. So pings and announcements, which do not wait, are never later than that.
    pub async fn wait_for_uplink(&self, bytes: usize) {
        let mut window = self.uplink.window.lock().await;
        let opened = *window.opened.get_or_insert_with(Instant::now);
        if window.bytes >= self.uplink.pace.bytes() || opened.elapsed() > STEP {
            if let Some(earlier) = &mut window.earlier {
                let _ = earlier.await;
                window.earlier = None;
            }
            let (broker, bytes, closed) = (self.clone(), window.bytes, Instant::now());
            let round_trip = self.round_trip().await;
            let earlier = spawn_local(async move {
                round_trip.await;
                // Only the first shows a link that is slow, as the window may have been idle.
                if closed.elapsed() > STEP {
                    broker.uplink.pace.note(bytes, closed.elapsed());
                } else if opened.elapsed() <= STEP {
                    broker.uplink.pace.note(bytes, opened.elapsed());
                }
            });
            *window = Window { bytes: 0, opened: Some(Instant::now()), earlier: Some(earlier) };
        }
        window.bytes += OVERHEAD_BYTES + bytes;
    }

    /// Sends a message to this gateway itself. The result waits for it, which shows that all
    /// that was under way in either direction has arrived, or for the connection's end.
    pub async fn round_trip(&self) -> impl Future<Output = ()> + use<> {
        let mut connection = self.connection.clone();
        let first = *connection.borrow();
        let (asked, own_subject) = self.expect_answer();
        self.tell(own_subject, Bytes::new()).await;
        async move {
            tokio::select! {
                _ = timeout(LONGEST_ROUND_TRIP, asked.answer()) => {}
                _ = connection.wait_for(|&now| now.is_none() || now != first) => {}
            }
        }
    }

    /// Gives up on a request if the answer is lost, but not while the link is busy with either.
    pub async fn in_time<T>(&self, request: impl IntoFuture<Output = T>) -> Result<T> {
        let patience = async {
            sleep(HALF_PATIENCE).await;
            self.round_trip().await.await;
            sleep(HALF_PATIENCE).await;
        };
        tokio::select! {
            biased;
            answer = request.into_future() => Ok(answer),
            () = patience => bail!("the broker has not answered in time"),
        }
    }

    /// Sends a message at once, unless there is no connection. It may be lost.
    pub async fn tell(&self, subject: impl Into<Subject>, body: Bytes) {
        if self.is_connected() {
            let _ = self.client.publish(subject.into(), body).await;
        }
    }

    /// Sends a request. Requests arrive in the order in which this returns.
    pub async fn ask(&self, subject: Subject, body: Bytes) -> Asked {
        self.wait_for_uplink(body.len()).await;
        let (asked, reply_to) = self.expect_answer();
        if self.client.publish_with_reply(subject, reply_to, body).await.is_err() {
            asked.inbox.waiting.borrow_mut().remove(&asked.number);
        }
        asked
    }

    fn expect_answer(&self) -> (Asked, String) {
        let inbox = Rc::clone(&self.inbox);
        let number = inbox.last.replace(inbox.last.get() + 1);
        let (tell, answer) = oneshot::channel();
        inbox.waiting.borrow_mut().insert(number, tell);
        let subject = format!("{}.{number}", inbox.prefix);
        (Asked { inbox, number, answer }, subject)
    }

    /// Waits for a connection, and runs `work` for as long as that one lasts. Whatever
    /// `work` was waiting for is lost with it.
    pub async fn while_connected<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut connection = self.connection.clone();
        let first = *connection.wait_for(Option::is_some).await?;
        tokio::select! {
            biased;
            outcome = work => outcome,
            _ = connection.wait_for(|&now| now != first) => Err(anyhow!("the connection broke")),
        }
    }
}

/// A request that has been sent.
pub struct Asked {
    inbox: Rc<Inbox>,
    number: u64,
    answer: oneshot::Receiver<Message>,
}

impl Asked {
    /// `None` if the request reached nobody. It waits for good if the answer is lost.
    pub async fn answer(mut self) -> Option<Bytes> {
        let answer = (&mut self.answer).await.ok()?;
        answer.status.is_none().then_some(answer.payload)
    }
}

impl Drop for Asked {
    fn drop(&mut self) {
        self.inbox.waiting.borrow_mut().remove(&self.number);
    }
}

fn note(event: &Event, connection: &watch::Sender<Connection>, failures: &mut FailureLog) {
    match event {
        Event::Disconnected | Event::Closed if connection.borrow().is_some() => {
            connection.send_replace(None);
            tracing::warn!("the connection to NATS is lost; calls get response 148 meanwhile");
        }
        Event::Connected if connection.borrow().is_none() => {
            tracing::info!("the connection to NATS is back");
            failures.clear();
            connection.send_replace(Some(fastrand::u64(1..)));
        }
        Event::ServerError(_) | Event::SlowConsumer(_) => {
            failures.warn(format!("NATS reports {event}"));
        }
        Event::ClientError(error) => {
            failures.warn(format!("cannot connect to NATS again, and will go on trying: {error}"));
        }
        _ => {}
    }
}

/// A failed TLS handshake is reported as an I/O error too, but will not pass.
fn is_passing(error: &async_nats::ConnectError) -> bool {
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref());
    let is_unsound = |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::InvalidData;
    matches!(
        error.kind(),
        ConnectErrorKind::Io | ConnectErrorKind::Dns | ConnectErrorKind::TimedOut
    ) && !cause.is_some_and(is_unsound)
}
