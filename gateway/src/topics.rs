//! Topics as plain NATS messages. Headers number them, so that the other end can count what is lost.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use async_nats::{HeaderMap, Message, Subject};
use bytes::Bytes;
use crossmem::{Error, Publisher, Sample, Subscriber, Svc, TopicInfo, remote};
use futures_util::StreamExt;
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};
use tokio::time::Instant;

use crate::broker::{Broker, RETRY};
use crate::failure_log::FailureLog;
use crate::subjects;

const NODE: &str = "Crossmem-Node";
const PUBLISHER: &str = "Crossmem-Publisher";
const SEQUENCE: &str = "Crossmem-Sequence";
/// The most that those take.
const HEADER_BYTES: usize = 160;
/// How long a topic is carried after it was last wanted. That outlasts a restart of its publisher, or of svcd.
const LINGER: Duration = Duration::from_secs(5);
/// Beyond so many publishers of one topic, the half that has been silent for longest is forgotten.
const MAX_PUBLISHERS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Out,
    In,
}

pub struct Topics {
    route: Route,
    /// With the time at which each was last wanted.
    carried: BTreeMap<(String, Way), (JoinHandle<()>, Instant)>,
}

#[derive(Clone)]
struct Route {
    svc: Svc,
    broker: Broker,
    node: String,
}

impl Topics {
    pub fn new(svc: &Svc, broker: &Broker, node: &str) -> Self {
        Self {
            route: Route { svc: svc.clone(), broker: broker.clone(), node: node.into() },
            carried: BTreeMap::new(),
        }
    }

    pub fn follow(&mut self, topics: &[TopicInfo]) {
        let now = Instant::now();
        for topic in topics {
            let goes_out = topic.publishers().any(|one| !one.is_local() && !one.is_gateway());
            let comes_in = topic.subscribers().any(|one| !one.is_local() && !one.is_gateway());
            for way in
                [goes_out.then_some(Way::Out), comes_in.then_some(Way::In)].into_iter().flatten()
            {
                let start =
                    || (spawn_local(self.route.clone().carry(topic.name().into(), way)), now);
                self.carried.entry((topic.name().into(), way)).or_insert_with(start).1 = now;
            }
        }
        let unwanted = Vec::from_iter(
            self.carried
                .iter()
                .filter(|(_, (_, at))| now - *at > LINGER)
                .map(|(key, _)| key.clone()),
        );
        unwanted
            .iter()
            .filter_map(|key| self.carried.remove(key))
            .for_each(|(task, _)| task.abort());
    }
}

impl Route {
    async fn carry(self, topic: String, way: Way) {
        let mut failure = FailureLog::default();
        loop {
            let end = match way {
                Way::Out => self.export(&topic, &mut failure).await,
                Way::In => self.import(&topic).await,
            };
            end.unwrap_or_else(|error| {
                failure.warn(format!("cannot carry topic {topic}: {error}"))
            });
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn export(&self, topic: &str, failure: &mut FailureLog) -> Result<()> {
        let options = remote::exporting(Subscriber::options(topic).svc(&self.svc).job("gateway"));
        let subscriber = spawn_blocking(move || options.create()?.share()).await??;
        let (subject, client) = (Subject::from(subjects::topic(topic)), &self.broker.client);
        loop {
            let sample = match subscriber.receive_async().await {
                // The numbers show the loss.
                Err(Error::Overtaken { .. } | Error::Protocol(_)) => continue,
                sample => sample?,
            };
            let most = client.max_payload().saturating_sub(HEADER_BYTES);
            if sample.len() > most {
                failure.warn(format!(
                    "messages of topic {topic} that exceed {most} bytes are lost; raise the broker's max_payload"
                ));
            } else if self.broker.is_connected() {
                let (headers, payload) =
                    (self.headers_of(&sample), Bytes::copy_from_slice(&sample));
                drop(sample);
                self.broker.wait_for_uplink(payload.len()).await;
                let _ = client.publish_with_headers(subject.clone(), headers, payload).await;
            }
        }
    }

    fn headers_of(&self, sample: &Sample) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(NODE, self.node.as_str());
        headers.insert(PUBLISHER, sample.publisher().to_string());
        headers.insert(SEQUENCE, sample.sequence().to_string());
        headers
    }

    async fn import(&self, topic: &str) -> Result<()> {
        // First, so that the publisher's presence shows that messages are expected.
        let mut messages = self.broker.client.subscribe(subjects::topic(topic)).await?;
        self.broker.client.flush().await?;
        let options = remote::importing(Publisher::options(topic).svc(&self.svc).job("gateway"));
        let publisher = spawn_blocking(move || options.create()?.share()).await??;
        let mut gaps = Gaps::default();
        while let Some(message) = messages.next().await {
            if header(&message, NODE) != Some(&self.node) {
                let number = |name| header(&message, name)?.parse().ok();
                let lost = number(PUBLISHER)
                    .zip(number(SEQUENCE))
                    .map_or(Some(0), |(from, at)| gaps.before(from, at));
                let Some(lost) = lost else { continue };
                if lost > 0 {
                    remote::leave_out(&publisher, lost)?;
                }
                publisher.publish(&message.payload)?;
            }
        }
        Ok(())
    }
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

#[derive(Default)]
struct Gaps {
    /// Each publisher's last sequence number, and how many messages had come by then.
    last: HashMap<u64, (u64, u64)>,
    messages: u64,
}

impl Gaps {
    /// How many messages of this publisher are missing just before this one. `None` for one that has
    /// come before, as retained messages do after the other gateway's restart.
    fn before(&mut self, publisher: u64, sequence: u64) -> Option<u64> {
        let lost = self
            .last
            .get(&publisher)
            .map_or(Some(0), |last| sequence.checked_sub(last.0)?.checked_sub(1))?;
        self.messages += 1;
        if self.last.len() > MAX_PUBLISHERS {
            let mut times = Vec::from_iter(self.last.values().map(|last| last.1));
            let middle = *times.select_nth_unstable(MAX_PUBLISHERS / 2).1;
            self.last.retain(|_, last| last.1 > middle);
        }
        self.last.insert(publisher, (sequence, self.messages));
        // Bounded, so that no wrong header uses up the log's numbers.
        Some(lost.min(u32::MAX.into()))
    }
}
