//! The connection to NATS, which comes and goes.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use async_nats::{Client, ConnectErrorKind, Event, Message, Subject, jetstream};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::{oneshot, watch};

use crate::security::Access;
use crate::wire::OVERHEAD_BYTES;

/// Between two attempts at something that failed.
pub const RETRY: Duration = Duration::from_millis(250);
/// A broker that misses three counts as gone.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const LEAST_MAX_PAYLOAD: usize = 1024;
/// Longer messages would hold up the calls behind them, and gain nothing.
const MOST_PART_BYTES: usize = 512 * 1024;

/// A number for the present connection, or `None` while there is none.
pub type Connection = Option<u64>;

#[derive(Clone)]
pub struct Broker {
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub connection: watch::Receiver<Connection>,
    inbox: Rc<Inbox>,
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
        let options = access
            .options
            .name(format!("crossmem gateway {node}"))
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(|attempts| RETRY * attempts.saturating_sub(1).min(4) as u32)
            .event_callback(move |event| {
                note(&event, &tell);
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
            tokio::time::sleep(RETRY).await;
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
        tokio::task::spawn_local(async move {
            while let Some(answer) = answers.next().await {
                let number = answer.subject.rsplit('.').next().and_then(|last| last.parse().ok());
                let asker = number.and_then(|number| sorter.waiting.borrow_mut().remove(&number));
                if let Some(asker) = asker {
                    let _ = asker.send(answer);
                }
            }
        });
        Ok(Self { jetstream: jetstream::new(client.clone()), client, connection, inbox })
    }

    pub fn is_connected(&self) -> bool {
        self.connection.borrow().is_some()
    }

    /// The most payload that one message takes.
    pub fn part_bytes(&self) -> usize {
        (self.client.max_payload().max(LEAST_MAX_PAYLOAD) - OVERHEAD_BYTES).min(MOST_PART_BYTES)
    }

    /// Sends a message, unless there is no connection. It may be lost.
    pub async fn tell(&self, subject: impl Into<Subject>, body: Bytes) {
        if self.is_connected() {
            let _ = self.client.publish(subject.into(), body).await;
        }
    }

    /// Sends a request. Requests arrive in the order in which this returns.
    pub async fn ask(&self, subject: Subject, body: Bytes) -> Asked {
        let inbox = Rc::clone(&self.inbox);
        let number = inbox.last.replace(inbox.last.get() + 1);
        let (tell, answer) = oneshot::channel();
        inbox.waiting.borrow_mut().insert(number, tell);
        let reply_to = format!("{}.{number}", inbox.prefix);
        let asked = Asked { inbox, number, answer };
        if self.client.publish_with_reply(subject, reply_to, body).await.is_err() {
            asked.inbox.waiting.borrow_mut().remove(&number);
        }
        asked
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

fn note(event: &Event, connection: &watch::Sender<Connection>) {
    match event {
        Event::Disconnected | Event::Closed if connection.borrow().is_some() => {
            connection.send_replace(None);
            tracing::warn!("the connection to NATS is lost; calls get response 148 meanwhile");
        }
        Event::Connected if connection.borrow().is_none() => {
            tracing::info!("the connection to NATS is back");
            connection.send_replace(Some(fastrand::u64(1..)));
        }
        Event::ServerError(_) | Event::SlowConsumer(_) => tracing::warn!("NATS reports {event}"),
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

/// Logs a failure that is retried, but not the same one twice in a row.
#[derive(Debug, Default)]
pub struct FailureLog(String);

impl FailureLog {
    pub fn warn(&mut self, text: String) {
        if self.0 != text {
            tracing::warn!("{text}");
            self.0 = text;
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
