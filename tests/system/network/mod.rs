//! Gateways with a real `nats-server`. Each node is a site of its own.

mod calls;
mod directory;
mod limits;
mod monitor;
mod names;
mod nats;
mod posts;
mod rig;
mod rotation;
mod security;
mod slow;
mod systemd;
mod topics;
