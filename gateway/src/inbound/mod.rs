//! Exports: this node's targets with LOCAL=NO, served to the other nodes.

mod calls;
mod clients;
mod posts;
mod progress;

use std::collections::BTreeMap;
use std::rc::Rc;

use clients::Clients;
use crossmem::{Client, ClientOptions, Svc, Wait};
use progress::Progress;
use tokio::sync::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::broker::Broker;
use crate::options::StreamFlags;
use crate::store::Store;
use crate::wire::{Key, Offer};
use crate::{Options, subjects};

pub struct Exports {
    svc: Svc,
    node: String,
    allow_operators: bool,
    stream: StreamFlags,
    broker: Broker,
    tasks: TaskTracker,
    /// Each with its target's token.
    running: BTreeMap<Key, (u64, DropGuard)>,
    /// These pass from a target to its successor, once its last batch is settled.
    progress: BTreeMap<Key, Rc<Mutex<Progress>>>,
}

impl Exports {
    pub fn new(svc: &Svc, options: &Options, broker: &Broker, tasks: &TaskTracker) -> Self {
        Self {
            svc: svc.clone(),
            node: options.node.clone(),
            allow_operators: options.allow_operators,
            stream: options.stream,
            broker: broker.clone(),
            tasks: tasks.clone(),
            running: BTreeMap::new(),
            progress: BTreeMap::new(),
        }
    }

    /// Serves these targets and no others. What a former one has been given is finished.
    pub async fn follow(&mut self, offers: &[Offer]) {
        let wanted: BTreeMap<Key, u64> =
            offers.iter().map(|offer| (offer.key, offer.token)).collect();
        self.running.retain(|key, (token, _)| wanted.get(key) == Some(token));
        for offer @ &Offer { key, token, .. } in offers {
            if !self.running.contains_key(&key) {
                let end = CancellationToken::new();
                self.start(offer, &end).await;
                self.running.insert(key, (token, end.drop_guard()));
            }
        }
    }

    async fn start(&mut self, offer: &Offer, end: &CancellationToken) {
        let (Offer { key, token, .. }, target) = (offer.clone(), offer.address());
        // A quick target answers within the short spin, which saves the call one wake-up.
        let options = Client::at(&target).svc(&self.svc).wait(Wait::Adaptive);
        let options = offer.nucid().into_iter().fold(options, ClientOptions::nucid);
        // Posts stay on one connection, so that a batch is sent again only after its target's end.
        let clients = Rc::new(Clients::new(options.clone().reconnect(false), self.allow_operators));
        let callers = match offer.is_member {
            true => Rc::new(Clients::new(options, self.allow_operators)),
            false => Rc::clone(&clients),
        };
        // It fails only when the connection has been closed for good.
        if let Ok(frames) = self.broker.client.subscribe(subjects::calls(&self.node, token)).await {
            let desk = calls::Desk::new(
                self.broker.clone(),
                [callers, Rc::clone(&clients)],
                self.tasks.clone(),
                end.clone(),
            );
            self.tasks.spawn_local(desk.serve(frames));
        }
        let store = Store { broker: self.broker.clone(), node: self.node.clone(), key, target };
        let progress = Rc::clone(self.progress.entry(key).or_default());
        let (stream, end) = (self.stream, end.clone());
        self.tasks.spawn_local(async move {
            let progress = &mut *progress.lock().await;
            posts::Delivery { store, clients, progress, end }.run(stream).await;
        });
        tracing::info!("target {} is offered to the other nodes", offer.address());
    }
}
