//! Gateways with a real `nats-server`. Each node is a site of its own.

mod calls;
mod directory;
mod monitor;
mod names;
mod nats;
mod posts;
mod rig;
mod security;
mod topics;
