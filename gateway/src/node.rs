//! The gateway's main loop: it announces the local targets, and enters the remote ones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, bail};
use async_nats::{Message, Subscriber};
use crossmem::{Svc, TargetInfo, TopicInfo, remote};
use futures_util::StreamExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::broker::Broker;
use crate::directory::{self, Conflict, Directory, HEARTBEAT, OwnTargets};
use crate::failure_log::FailureLog;
use crate::inbound::Exports;
use crate::outbound::Proxy;
use crate::topics::Topics;
use crate::wire::{self, Announcement, Key, Offer};
use crate::{Options, subjects};

/// Between two looks at the ID table.
const TICK: Duration = Duration::from_millis(250);
/// How long a gateway that ends waits for what is in flight.
const GRACE: Duration = Duration::from_secs(5);
/// How long a gateway that has this node's name may take to say so.
const NAMESAKE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Node<'a> {
    svc: Svc,
    options: &'a Options,
    broker: Broker,
    run: u64,
    own_targets: OwnTargets,
    directory: Directory,
    conflicts: BTreeSet<Conflict>,
    proxies: BTreeMap<Key, Proxy>,
    /// The proxies that have yet to be entered.
    wanted: BTreeMap<Key, (String, Offer)>,
    exports: Exports,
    topics: Topics,
    tasks: TaskTracker,
    next_heartbeat: Instant,
    /// What the broker had sent at the last tick.
    received: (u64, u64),
    failures: FailureLogs,
    announcements: Subscriber,
    roll_calls: Subscriber,
    namesakes: Subscriber,
}

#[derive(Default)]
struct FailureLogs {
    svcd: FailureLog,
    announcement: FailureLog,
    proxies: BTreeMap<Key, FailureLog>,
}

impl<'a> Node<'a> {
    pub async fn join(svc: &Svc, options: &'a Options, broker: Broker) -> Result<Self> {
        let name = &options.node;
        let asked = broker.ask(subjects::node(name).into(), Default::default()).await;
        if let Ok(Some(_)) = timeout(NAMESAKE_PATIENCE, asked.answer()).await {
            bail!("another gateway has the name {name}; give this one another with --node");
        }
        let (svc, tasks) =
            (svc.clone().with_patience(Duration::ZERO).on_demand(false), TaskTracker::new());
        let mut node = Self {
            announcements: broker.client.subscribe(subjects::ANNOUNCEMENTS).await?,
            roll_calls: broker.client.subscribe(subjects::ROLL_CALL).await?,
            namesakes: broker.client.subscribe(subjects::node(name)).await?,
            exports: Exports::new(&svc, options, &broker, &tasks),
            topics: Topics::new(&svc, &broker, name),
            svc,
            options,
            broker,
            run: fastrand::u64(..),
            own_targets: OwnTargets::default(),
            directory: Directory::default(),
            conflicts: BTreeSet::new(),
            proxies: BTreeMap::new(),
            wanted: BTreeMap::new(),
            tasks,
            next_heartbeat: Instant::now(),
            received: (0, 0),
            failures: FailureLogs::default(),
        };
        // First, or an empty list would withdraw what an earlier gateway of this node offered.
        node.take_in(&node.svc.targets()?).await;
        node.call_roll().await;
        tracing::info!("gateway {name} is active");
        Ok(node)
    }

    pub async fn run(mut self, stop: CancellationToken) {
        let mut ticks = interval(TICK);
        // So that time during which this process is stopped counts against no other node.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut connection = self.broker.connection.clone();
        // On a thread, so that a svcd that is stopped holds up no heartbeat.
        let mut listing = JoinSet::new();
        loop {
            let is_new = tokio::select! {
                () = stop.cancelled() => break,
                _ = ticks.tick() => {
                    if listing.is_empty() {
                        let svc = self.svc.clone();
                        listing.spawn_blocking(move || Ok((svc.targets()?, svc.topics()?)));
                    }
                    self.tick().await
                }
                Some(Ok(listed)) = listing.join_next() => {
                    self.follow_table(listed).await;
                    false
                }
                Some(message) = self.announcements.next() => self.hear(&message),
                Some(_) = self.roll_calls.next() => {
                    self.announce_soon().await;
                    false
                }
                Some(Message { reply: Some(namesake), .. }) = self.namesakes.next() => {
                    self.broker.tell(namesake, Default::default()).await;
                    false
                }
                Ok(()) = connection.changed() => {
                    self.call_roll().await;
                    true
                }
            };
            if is_new {
                self.follow_plan();
            }
        }
        self.leave().await;
    }

    /// True if the proxies need attention.
    async fn tick(&mut self) -> bool {
        if Instant::now() >= self.next_heartbeat {
            self.announce().await;
        }
        let (bytes, messages) = std::mem::replace(&mut self.received, self.broker.received());
        // Announcements wait behind a long message that is coming in.
        let is_held_up = self.received.0 > bytes && self.received.1 == messages;
        let could_hear = self.broker.is_connected() && !is_held_up;
        let is_new = could_hear && self.directory.pass(TICK, self.options.forget_after);
        is_new || self.proxies.values().any(Proxy::has_ended)
    }

    async fn follow_table(&mut self, listed: crossmem::Result<(Vec<TargetInfo>, Vec<TopicInfo>)>) {
        match listed {
            Ok((targets, topics)) => {
                self.failures.svcd.clear();
                self.topics.follow(&topics);
                if self.take_in(&targets).await {
                    self.follow_plan();
                }
                // Only now, as svcd has just shown that it answers.
                self.open_proxies().await;
            }
            // Traffic goes on without svcd.
            Err(error) => self.failures.svcd.warn(error.to_string()),
        }
    }

    /// True if this node's own targets have changed.
    async fn take_in(&mut self, targets: &[TargetInfo]) -> bool {
        let own = || targets.iter().filter(|target| target.node().is_none());
        let offered = own().filter(|target| !target.is_local() && !target.is_stale());
        let mut offers = Vec::from_iter(offered.map(|target| offer(&self.options.node, target)));
        // Of members, the one with the least limits speaks for all.
        offers.sort_by_key(|offer| (offer.key, offer.elastic, offer.max_message, offer.timeout_ms));
        offers.dedup_by_key(|offer| offer.key);
        let own_targets =
            OwnTargets { addresses: own().map(TargetInfo::address).collect(), offers };
        let before = std::mem::replace(&mut self.own_targets, own_targets);
        if before.offers != self.own_targets.offers {
            self.exports.follow(&self.own_targets.offers).await;
            self.announce().await;
        }
        before != self.own_targets
    }

    async fn call_roll(&mut self) {
        self.announce().await;
        self.broker.tell(subjects::ROLL_CALL, Default::default()).await;
    }

    /// When a broker comes back, every node calls the roll. One answer serves many.
    async fn announce_soon(&mut self) {
        if Instant::now() + HEARTBEAT > self.next_heartbeat + TICK {
            self.announce().await;
        } else {
            self.next_heartbeat = Instant::now();
        }
    }

    async fn announce(&mut self) {
        self.next_heartbeat = Instant::now() + HEARTBEAT;
        let (offers, part_bytes) = (&self.own_targets.offers, self.broker.part_bytes());
        for page in directory::announcements(&self.options.node, self.run, offers, part_bytes) {
            self.broker.tell(subjects::ANNOUNCEMENTS, page.encode()).await;
        }
    }

    /// True if anything is new.
    fn hear(&mut self, message: &Message) -> bool {
        let why = match Announcement::decode(&message.payload) {
            Ok(heard) if heard.run == self.run => return false,
            Ok(heard) if heard.node == self.options.node => {
                "another gateway has this node's name".into()
            }
            Ok(heard) if subjects::is_node_name(&heard.node) => {
                return self.directory.hear(heard);
            }
            Ok(_) => "its node's name is not valid".into(),
            Err(unreadable) => unreadable.to_string(),
        };
        self.failures.announcement.warn(format!("ignoring an announcement, as {why}"));
        false
    }

    fn follow_plan(&mut self) {
        let bound = |key| self.proxies.get(&key).map(Proxy::node);
        let plan = self.directory.plan(&self.options.node, &self.own_targets, bound);
        for (id, nodes) in plan.conflicts.difference(&self.conflicts) {
            let nodes = Vec::from_iter(nodes.iter().map(String::as_str)).join(" and ");
            let kind = if id.name().is_some() { "name" } else { "ID" };
            tracing::error!(
                "conflict: {kind} {id} has LOCAL=NO on nodes {nodes}; give one another {kind}, or LOCAL=YES"
            );
        }
        self.conflicts = plan.conflicts;
        self.proxies.retain(|key, proxy| {
            plan.proxies.get(key).is_some_and(|(node, offer)| proxy.stands_for(node, offer))
        });
        self.proxies.values().for_each(|proxy| proxy.set_gateway(self.gateway_of(proxy.node())));
        self.wanted = plan.proxies;
        self.wanted.retain(|key, _| !self.proxies.contains_key(key));
    }

    fn gateway_of(&self, node: &str) -> Option<u64> {
        self.directory.run_of(node).filter(|_| self.broker.is_connected())
    }

    async fn open_proxies(&mut self) {
        let mut failures = std::mem::take(&mut self.failures.proxies);
        for (key, (node, offer)) in std::mem::take(&mut self.wanted) {
            let remote = (node.as_str(), &offer, self.gateway_of(&node));
            match Proxy::open(&self.svc, self.options, &self.broker, &self.tasks, remote).await {
                Ok(proxy) => drop(self.proxies.insert(key, proxy)),
                Err(error) => {
                    let mut failure = failures.remove(&key).unwrap_or_default();
                    failure.warn(format!(
                        "cannot enter target {} of node {node}: {error}",
                        offer.address()
                    ));
                    self.failures.proxies.insert(key, failure);
                    self.wanted.insert(key, (node, offer));
                }
            }
        }
    }

    /// The offers are not withdrawn, so that other nodes' posts wait out a restart.
    async fn leave(mut self) {
        self.proxies.values().for_each(Proxy::finish);
        self.exports.follow(&[]).await;
        self.tasks.close();
        if timeout(GRACE, self.tasks.wait()).await.is_err() {
            tracing::warn!("ending with messages in flight; their senders are told");
        }
        let _ = timeout(NAMESAKE_PATIENCE, async { self.broker.round_trip().await.await }).await;
        tracing::info!("gateway {} has ended", self.options.node);
    }
}

/// That of a name stays the same while its members come and go.
fn offer(node: &str, target: &TargetInfo) -> Offer {
    let key =
        target.name().map_or(Key::Id(target.id(), target.nucid()), |name| Key::of_name(node, name));
    let (token, job) = match key {
        Key::Id(..) => (remote::token(target), target.job()),
        Key::Name(digest) => (digest as u64, "gateway".into()),
    };
    Offer {
        key,
        token,
        job: wire::job_name(&job).into(),
        name: target.name().map(Into::into),
        is_member: target.is_member(),
        message_type: target.message_type(),
        max_message: remote::fixed_max_message(target),
        elastic: target.memory_limit().map(|limit| {
            limit.min(target.max_message()).min(wire::MAX_ELASTIC_MESSAGE as usize) as u32
        }),
        timeout_ms: target.timeout().as_millis() as u64,
    }
}
