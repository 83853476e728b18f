//! A proxy: the entry in the local ID table that stands for a remote target.
//!
//! It keeps each message in its client's shared memory until the remote target has finished
//! with it. So its NC, NAB and memory limit bound the memory, and a flush means what it does locally.

mod calls;
mod held;
mod posts;
mod sessions;

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calls::Route;
use crossmem::{Force, Stopper, Svc, Target, TargetOptions, Wait, remote};
use posts::Poster;
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::broker::Broker;
use crate::store::Store;
use crate::wire::{self, Offer};
use crate::{Options, subjects};

const BUFFER_BYTES: u32 = 4096;
/// A target's last replies and confirmations may come after the news of its end.
const LINGER: Duration = Duration::from_millis(500);

/// Dropping it ends the proxy, and its clients get response 148.
pub struct Proxy {
    node: String,
    offer: Offer,
    stopper: Stopper,
    gateway: watch::Sender<Option<u64>>,
    task: JoinHandle<()>,
    _retire: DropGuard,
}

impl Proxy {
    pub async fn open(
        svc: &Svc,
        options: &Options,
        broker: &Broker,
        tasks: &TaskTracker,
        (node, offer, gateway): (&str, &Offer, Option<u64>),
    ) -> Result<Self> {
        let id = offer.address();
        let entry = Target::at(&id)
            .svc(svc)
            .nucid(offer.nucid().unwrap_or(0))
            .member(offer.is_member)
            .job(wire::job_name(&offer.job))
            .elements(options.nc)
            .buffers(options.nab.max(offer.max_message.div_ceil(BUFFER_BYTES)))
            .elastic(offer.elastic.is_some())
            .max_message(offer.elastic.unwrap_or(offer.max_message) as usize)
            .timeout(Duration::from_millis(offer.timeout_ms))
            .local(false)
            // The one thread has the broker to attend to as well.
            .wait(Wait::Sleep)
            // Over an earlier proxy only: svcd lets none replace a target of this node.
            .force(Force::Yes);
        let entry = offer.message_type.iter().fold(entry, TargetOptions::message_type);
        let entry = remote::standing_in(entry, node);
        let link = fastrand::u64(..);
        let store =
            Store { broker: broker.clone(), node: node.into(), key: offer.key, target: id.clone() };
        let confirmations = broker.client.subscribe(subjects::confirmations(link)).await?;
        let target = spawn_blocking(move || entry.register()?.share()).await??;
        tracing::info!("target {id} is on node {node}");
        let (gateway, gateway_news) = watch::channel(gateway);
        let subject = subjects::calls(node, offer.token).into();
        let route = Route::new(broker.clone(), subject, link, gateway_news, options.reply_timeout);
        let (stopper, retire) = (target.stopper(), CancellationToken::new());
        let retired = retire.clone();
        let task = tasks.spawn_local(async move {
            let poster = Rc::new(Poster::new(store, link));
            tokio::select! {
                () = sessions::serve(&target, Rc::new(route), Rc::clone(&poster)) => {}
                () = poster.run(confirmations) => {}
                () = async {
                    retired.cancelled().await;
                    target.stopper().stop();
                    tokio::time::sleep(LINGER).await;
                } => {}
            }
        });
        let (node, offer) = (node.into(), offer.clone());
        Ok(Self { node, offer, stopper, gateway, task, _retire: retire.drop_guard() })
    }

    pub fn node(&self) -> &str {
        &self.node
    }

    pub fn stands_for(&self, node: &str, offer: &Offer) -> bool {
        self.node == node && self.offer == *offer && !self.has_ended()
    }

    /// As it does when a target of this node takes its ID.
    pub fn has_ended(&self) -> bool {
        self.task.is_finished()
    }

    /// Names the run of the remote gateway, or says that it cannot be reached.
    pub fn set_gateway(&self, run: Option<u64>) {
        self.gateway.send_if_modified(|known| std::mem::replace(known, run) != run);
    }

    /// Takes nothing new, and ends once all that it has is finished.
    pub fn finish(&self) {
        self.stopper.stop();
    }
}
