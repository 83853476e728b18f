//! `crossmem call`

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossmem::{Address, Client, ClientOptions, Error, Limit, Size, Svc};

use crate::flags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The target's ID or name
    #[arg(value_name = "ID|NAME", value_parser = str::parse::<Address>)]
    id: Address,
    /// How long to wait for a target that is not there [default: 5 for a name, 0 for an ID]
    #[arg(long, value_name = "SECONDS", value_parser = flags::seconds)]
    patience: Option<Duration>,
    /// One member of a cluster [default: the one with the fewest clients]
    #[arg(long, value_name = "N", value_parser = flags::nucid())]
    nucid: Option<u16>,
    /// Give up after this long. A call that was queued is still delivered [default: wait]
    #[arg(long, value_name = "SECONDS", value_parser = flags::seconds)]
    timeout: Option<Duration>,
    /// Room for the reply [default: as long as the request, and at least 160; any, if elastic]
    #[arg(long, value_name = "BYTES")]
    reply_size: Option<usize>,
    /// Ask an elastic target for a stream, and print each reply as it comes
    #[arg(long, conflicts_with = "reply_size")]
    stream: bool,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let options = Client::at(&arguments.id).svc(svc).job("call");
    let options = arguments.patience.into_iter().fold(options, ClientOptions::patience);
    let options = arguments.nucid.into_iter().fold(options, ClientOptions::nucid);
    let client = options.connect_timeout(arguments.timeout.unwrap_or(Duration::MAX))?;
    let request = read_request(&client)?;
    let (started, timeout) = (Instant::now(), arguments.timeout.unwrap_or(Duration::MAX));
    let mut loan = client.loan_timeout(
        Size::new(request.len()).with_reply(arguments.reply_size.unwrap_or(0)),
        timeout,
    )?;
    loan.copy_from_slice(&request);
    let left = || timeout.saturating_sub(started.elapsed());
    let explain = |error| match error {
        Error::TimedOut => {
            anyhow!("timed out: target {} gave no reply within {timeout:?}", arguments.id)
        }
        Error::ReplyTooLarge { len, limit: Limit::Buffers, .. } => {
            anyhow!("{error} (--reply-size {len})")
        }
        error => error.into(),
    };
    let mut out = std::io::stdout().lock();
    let mut print = |reply: &[u8]| out.write_all(reply).and_then(|()| out.flush());
    if arguments.stream {
        let mut replies = loan.stream()?;
        while let Some(reply) = replies.next_timeout(left()).map_err(explain)? {
            print(&reply)?;
        }
        return Ok(());
    }
    // Kept, so that a slow reader of the output holds no element.
    let reply = loan.call()?.wait_timeout(left()).map_err(explain)?.keep();
    Ok(print(&reply)?)
}

/// Stops at the first byte too many, so that an endless input is refused at once.
fn read_request(client: &Client) -> Result<Vec<u8>> {
    let (mut request, max) = (Vec::new(), client.max_message());
    std::io::stdin()
        .take(max as u64 + 1)
        .read_to_end(&mut request)
        .context("cannot read standard input")?;
    if request.len() > max {
        let remedy = match client.is_elastic() {
            true => "or raise its max_message",
            false => "raise its NAB and LU, or make it elastic",
        };
        bail!(
            "response 152: the input exceeds the target's largest message of {max} bytes; send less, {remedy}"
        );
    }
    Ok(request)
}
