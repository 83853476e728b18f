//! Flags that several commands share.

use std::time::Duration;

use clap::builder::RangedI64ValueParser;
use clap::{ValueEnum, value_parser};
use crossmem::{Address, Force, Publisher, PublisherOptions, Svc, Target, TargetOptions, Wait};

/// How long a server waits for svcd, and a nucleus for its hub.
pub const STARTUP_PATIENCE: Duration = Duration::from_secs(3);
/// The exit status after CANCEL.
pub const CANCELLED: i32 = 253;
const CT_UNIT: Duration = Duration::from_micros(1 << 20);

/// Parses a database ID.
pub fn id() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..)
}

/// Parses a cluster member's number.
pub fn nucid() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(0..=65_000)
}

/// Parses a number of seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or_else(|| "expected a number of seconds, such as 5 or 0.25".into())
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum ForceFlag {
    No,
    Yes,
    Stale,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum YesNo {
    Yes,
    No,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum WaitFlag {
    Spin,
    Adaptive,
    Sleep,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Target")]
pub struct TargetFlags {
    /// The most messages in flight, over all clients
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u32).range(20..=32_767))]
    nc: u32,
    /// The payload pool, in buffers of 4096 bytes
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u32).range(1..=262_144))]
    nab: u32,
    /// The largest message [default: the whole pool, or 1 GiB if elastic]
    #[arg(long, visible_alias = "max-message", value_name = "BYTES")]
    lu: Option<usize>,
    /// Take requests and give replies of any size, whatever NAB is. A named target always does
    #[arg(long)]
    elastic: bool,
    /// Share the name with other members. Each call goes to one that has little to do
    #[arg(long)]
    member: bool,
    /// The most that large requests in flight may take [default: a quarter of the memory]
    #[arg(long, value_name = "BYTES")]
    memory_limit: Option<usize>,
    /// How long a client may keep a loan or a reply, in units of 1.048576 s
    #[arg(long, value_name = "UNITS", default_value_t = 60, value_parser = value_parser!(u32).range(1..=16_777_215))]
    ct: u32,
    /// Take the ID or name if it is in use: always (yes), or only from a dead holder (stale)
    #[arg(long, value_enum, ignore_case = true, num_args = 0..=1, require_equals = true, default_value = "no", default_missing_value = "yes")]
    force: ForceFlag,
    /// Hide the target from other machines. With no, a gateway offers it to them
    #[arg(long, value_enum, ignore_case = true, default_value = "yes")]
    local: YesNo,
    /// Register as this member of a cluster that shares the ID
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = nucid())]
    pub nucid: u16,
    /// The name in the ID table [default: the command's]
    #[arg(long, value_name = "NAME")]
    job: Option<String>,
    /// How to wait: adaptive spins for a moment, then sleeps
    #[arg(long, value_enum, ignore_case = true, default_value = "adaptive")]
    wait: WaitFlag,
}

impl TargetFlags {
    pub fn options(&self, svc: &Svc, address: &Address, command: &str) -> TargetOptions {
        let force = match self.force {
            ForceFlag::No => Force::No,
            ForceFlag::Yes => Force::Yes,
            ForceFlag::Stale => Force::Stale,
        };
        let options = Target::at(address)
            .svc(&svc.clone().with_patience(STARTUP_PATIENCE))
            .nucid(self.nucid)
            .job(self.job(command))
            .elements(self.nc)
            .buffers(self.nab)
            .timeout(CT_UNIT * self.ct)
            .force(force)
            .local(self.local == YesNo::Yes)
            .elastic(self.elastic || address.name().is_some())
            .member(self.member)
            .wait(self.wait());
        let options = self.memory_limit.into_iter().fold(options, TargetOptions::memory_limit);
        self.lu.into_iter().fold(options, TargetOptions::max_message)
    }

    /// With the most elements and buffers that were found in use.
    pub fn tell_high_water(&self, (elements, buffers): (u32, u32)) {
        let Self { nc, nab, .. } = self;
        tracing::info!("high-water marks: NC {elements} of {nc}, NAB {buffers} of {nab}");
    }

    pub fn job<'a>(&'a self, command: &'a str) -> &'a str {
        self.job.as_deref().unwrap_or(command)
    }

    pub fn wait(&self) -> Wait {
        match self.wait {
            WaitFlag::Spin => Wait::Spin,
            WaitFlag::Adaptive => Wait::Adaptive,
            WaitFlag::Sleep => Wait::Sleep,
        }
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Publisher")]
pub struct PublisherFlags {
    /// Wait for so many subscribers before the first message
    #[arg(long, value_name = "N", default_value_t = 0)]
    subscribers: usize,
    /// Wait for a subscriber that is a whole backlog behind, rather than let it miss messages
    #[arg(long)]
    pub lossless: bool,
    /// How long to wait for one that reads nothing, in units of 1.048576 s
    #[arg(long, value_name = "UNITS", default_value_t = 60, value_parser = value_parser!(u32).range(1..=16_777_215))]
    ct: u32,
    /// How far a subscriber may fall behind [default: 16 MiB, or eight large messages]
    #[arg(long, value_name = "BYTES")]
    backlog: Option<usize>,
    /// Keep the messages from other machines. With no, a gateway carries them there
    #[arg(long, value_enum, ignore_case = true, default_value = "yes")]
    local: YesNo,
    /// The name in `crossmem topics` [default: the command's]
    #[arg(long, value_name = "NAME")]
    job: Option<String>,
    /// The topic's type, as `crossmem topics` shows it. The messages must be encoded so already
    #[arg(long = "type", value_name = "TYPE")]
    message_type: Option<String>,
}

impl PublisherFlags {
    pub fn options(&self, svc: &Svc, topic: &str, command: &str) -> PublisherOptions {
        let options = Publisher::options(topic)
            .svc(&svc.clone().with_patience(STARTUP_PATIENCE))
            .job(self.job.as_deref().unwrap_or(command))
            .lossless(self.lossless)
            .timeout(CT_UNIT * self.ct)
            .local(self.local == YesNo::Yes);
        let options = self.message_type.iter().fold(options, PublisherOptions::message_type);
        self.backlog.into_iter().fold(options, PublisherOptions::backlog)
    }

    /// Returns once it has its subscribers.
    pub fn open(&self, options: &PublisherOptions) -> crossmem::Result<Publisher> {
        let publisher = options.create()?;
        publisher.wait_for_subscribers(self.subscribers).map(|_| publisher)
    }
}
