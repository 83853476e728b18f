//! Joins one installation to others over NATS. See `docs/network.md`.
//!
//! This serves `crossmem gateway`. It is not a stable interface.
//!
//! Each remote target gets a *proxy* in the local ID table (`outbound`), and each local
//! target with LOCAL=NO is an *export* (`inbound`). `topics` carries topics both ways.
//! Everything runs on one thread.

#![forbid(unsafe_code)]

mod broker;
mod directory;
mod inbound;
mod node;
mod options;
mod outbound;
mod security;
mod store;
mod subjects;
mod topics;
mod wire;

use std::fs::{File, TryLockError};

use anyhow::{Context, Result, bail};
use crossmem::Svc;
pub use options::Options;
pub use tokio_util::sync::CancellationToken as Stop;

/// Runs a gateway until `stop`. It calls `ready` once it has joined the network.
// Not generic, which would have the whole gateway compiled in each caller, with the caller's profile.
pub fn run(svc: &Svc, options: &Options, stop: Stop, ready: fn()) -> Result<()> {
    let access = security::Access::read(&options.security)?;
    svc.targets()?;
    let _lock = lock_installation(svc)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = tokio::task::LocalSet::new().block_on(&runtime, async {
        let connect = broker::Broker::connect(&options.node, access);
        let Some(broker) = stop.run_until_cancelled(connect).await else { return Ok(()) };
        let node = node::Node::join(svc, options, broker?).await?;
        ready();
        node.run(stop).await;
        Ok(())
    });
    // A thread may be waiting for a svcd that is stopped.
    runtime.shutdown_background();
    ended
}

/// Two gateways would offer the same targets under two names.
fn lock_installation(svc: &Svc) -> Result<File> {
    let path = svc.dir().join(format!("svc{}/gateway.lock", svc.number()));
    // Another user's file can still be locked, if it is opened only for reading.
    let file = File::open(&path).or_else(|_| File::create(&path));
    let file = file.with_context(|| format!("cannot open {}", path.display()))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!("another gateway serves SVC {} in {}", svc.number(), svc.dir().display())
        }
        locked => locked.with_context(|| format!("cannot lock {}", path.display()))?,
    }
    Ok(file)
}
