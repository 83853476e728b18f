//! Joins one installation to others over NATS. See `docs/network.md`.
//!
//! This serves `crossmem gateway`. It is not a stable interface.
//!
//! Each remote target gets a *proxy* in the local ID table (`outbound`), and each local
//! target with LOCAL=NO is an *export* (`inbound`). `topics` carries topics both ways.
//! Everything runs on one thread.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
#![forbid(unsafe_code)]

mod broker;
mod credentials;
mod directory;
mod failure_log;
mod inbound;
mod lock;
mod node;
mod options;
mod outbound;
mod pace;
mod security;
mod store;
mod subjects;
mod topics;
mod wire;

use anyhow::Result;
use crossmem::Svc;
pub use options::Options;
pub use tokio_util::sync::CancellationToken as Stop;

/// Runs a gateway until `stop`. It calls `ready` once it has joined the network.
// Not generic, which would have the whole gateway compiled in each caller, with the caller's profile.
pub fn run(svc: &Svc, options: &Options, stop: Stop, ready: fn()) -> Result<()> {
    let access = security::Access::read(&options.security)?;
    svc.targets()?;
    let mut lock = lock::Lock::take(svc)?;
    let serve = async {
        let connect = broker::Broker::connect(&options.node, access);
        let Some(broker) = stop.run_until_cancelled(connect).await else { return Ok(()) };
        let node = node::Node::join(svc, options, broker?).await?;
        ready();
        node.run(stop.clone()).await;
        Ok(())
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = tokio::task::LocalSet::new().block_on(&runtime, async {
        let mut serve = std::pin::pin!(serve);
        tokio::select! {
            ended = &mut serve => ended,
            lost = lock.keep() => {
                stop.cancel();
                serve.await.and(Err(lost))
            }
        }
    });
    // A thread may be waiting for a svcd that is stopped.
    runtime.shutdown_background();
    ended
}
