//! The gateway's flags.

use std::sync::LazyLock;
use std::time::Duration;

use clap::value_parser;
use sha2::{Digest, Sha256};

use crate::security::SecurityFlags;
use crate::subjects;

/// How to join the network.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// This node's name: up to 32 letters, digits, - and _ [default: from the host name]
    #[arg(long, value_name = "NAME", value_parser = node_name)]
    #[arg(default_value = HOST_NODE.as_str(), hide_default_value = true)]
    pub(crate) node: String,
    /// Let other nodes give operator commands to this node's targets
    #[arg(long)]
    pub(crate) allow_operators: bool,
    /// How long a call to another node may take before it gets response 224
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub(crate) reply_timeout: Duration,
    /// How long a silent node's targets stay in the ID table, and take posts
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = seconds)]
    pub(crate) forget_after: Duration,
    /// The most messages in flight to each remote target
    #[arg(long, value_name = "N", default_value_t = 8192, value_parser = value_parser!(u32).range(20..=32_767))]
    pub(crate) nc: u32,
    /// Their payload, in buffers of 4096 bytes. It is raised to fit a target's largest message
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = value_parser!(u32).range(1..=262_144))]
    pub(crate) nab: u32,
    #[command(flatten)]
    pub(crate) stream: StreamFlags,
    #[command(flatten)]
    pub(crate) security: SecurityFlags,
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct StreamFlags {
    /// How many servers of a NATS cluster keep the posts to this node, if its stream is new
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=5))]
    pub replicas: u8,
    /// The most that a new stream holds, in MiB [default: no limit, unless the account demands one]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub stream_mib: Option<u32>,
}

/// The host name up to its first dot. One that is no node name is cut, and a digest keeps it apart.
static HOST_NODE: LazyLock<String> = LazyLock::new(|| {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let host = host.split(['.', '\n']).next().unwrap_or_default();
    if host.is_empty() || subjects::is_node_name(host) {
        return host.into();
    }
    let start = host.matches(|one: char| one.is_ascii_alphanumeric() || one == '-').take(23);
    format!("{}-{:.8x}", String::from_iter(start), Sha256::digest(host))
});

fn node_name(name: &str) -> Result<String, &'static str> {
    let is_sound = subjects::is_node_name(name);
    is_sound.then(|| name.into()).ok_or("expected 1 to 32 letters, digits, - and _")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e8).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds from 0.001 to 100000000")
}
