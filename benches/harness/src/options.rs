//! The benchmark's flags.

use std::path::PathBuf;

use clap::value_parser;

use crate::transport::WaitMode;

/// What to measure, and where to write it.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Fewer and shorter rounds: under 30 s
    #[arg(long)]
    pub(crate) quick: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    pub(crate) json: bool,
    /// Measure memory and svcd's CPU time with a large NC or NAB, instead of speed
    #[arg(long, conflicts_with_all = ["case", "transport", "size", "clients", "wait", "rate", "nc", "nab", "rounds", "out"])]
    pub(crate) memory: bool,
    /// Only these cases, such as call-64,post-368
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub(crate) case: Vec<String>,
    /// Only these transports beside crossmem and the floor, such as unix-socket
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub(crate) transport: Vec<String>,
    /// Measure calls and posts of these sizes, instead of the standard cases
    #[arg(long, value_name = "BYTES", value_delimiter = ',', value_parser = value_parser!(u32).range(8..=64 << 20))]
    pub(crate) size: Vec<u32>,
    /// Send from this many processes at once
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=512))]
    pub(crate) clients: Option<u32>,
    /// How crossmem waits [default: spin, or adaptive with several clients]
    #[arg(long, value_enum)]
    pub(crate) wait: Option<WaitMode>,
    /// Send on a fixed schedule, and measure from when each message was due
    #[arg(long, value_name = "PER_SECOND", value_parser = value_parser!(u32).range(100..=100_000_000))]
    pub(crate) rate: Option<u32>,
    /// Measure the latency and CPU time of posts at rates from 100 to 10 million a second, with default settings
    #[arg(long, conflicts_with_all = ["memory", "size", "clients", "wait", "rate"])]
    pub(crate) rates: bool,
    /// The sender's CPU and the receiver's, such as 2,3 [default: the first two cores]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub(crate) cores: Vec<usize>,
    /// The target's elements [default: 200 for calls, 4096 for posts]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(20..=32_767))]
    pub(crate) nc: Option<u32>,
    /// The target's buffers [default: 16 for calls, 512 for posts, or what the size needs]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=262_144))]
    pub(crate) nab: Option<u32>,
    /// Rounds per case [default: 61, or 5 with --quick]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000))]
    pub(crate) rounds: Option<u32>,
    /// Also write results.json, latency.hlog and latency.svg, or with --rates rates.svg, into this folder
    #[arg(long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    /// Be one of the measured processes
    #[arg(long, hide = true)]
    pub(crate) worker: bool,
}
