//! crossmem's benchmark, run against iceoryx2, Aeron and shaq.

#[cfg(feature = "aeron")]
mod aeron;
mod iceoryx;
mod iceoryx_audience;
mod shaq;

use clap::Parser;
use crossmem_harness::transport::Transport;

const PEERS: &[&dyn Transport] = &[
    &iceoryx::RequestResponse,
    &iceoryx::PublishSubscribe,
    &iceoryx_audience::Broadcast,
    &shaq::Shaq,
    #[cfg(feature = "aeron")]
    &aeron::AeronIpc,
];

/// Measures crossmem against its peers. The flags are those of `crossmem bench`.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: crossmem_harness::Options,
}

fn main() -> anyhow::Result<()> {
    crossmem_harness::installation::end_with_parent();
    crossmem_harness::run(&Arguments::parse().options, PEERS, &[])
}
