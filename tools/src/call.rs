//! `crossmem call`

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossmem::{Client, Error, Size, Svc};

use crate::flags;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The target's ID
    #[arg(value_parser = flags::id())]
    id: u16,
    /// One member of a cluster [default: the one with the fewest clients]
    #[arg(long, value_name = "N", value_parser = flags::nucid())]
    nucid: Option<u16>,
    /// Give up after this long. A call that was queued is still delivered [default: wait]
    #[arg(long, value_name = "SECONDS", value_parser = flags::seconds)]
    timeout: Option<Duration>,
    /// Room for the reply [default: as long as the request, and at least 160]
    #[arg(long, value_name = "BYTES")]
    reply_size: Option<usize>,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let options = Client::options(arguments.id).svc(svc).job("call");
    let client = arguments
        .nucid
        .into_iter()
        .fold(options, |options, nucid| options.nucid(nucid))
        .connect()?;
    let request = read_request(client.max_message())?;
    let (started, timeout) = (Instant::now(), arguments.timeout.unwrap_or(Duration::MAX));
    let mut loan = client.loan_timeout(
        Size::new(request.len()).with_reply(arguments.reply_size.unwrap_or(0)),
        timeout,
    )?;
    loan.copy_from_slice(&request);
    // Copied out, so that a slow reader of the output holds no element.
    let reply = match loan.call()?.wait_timeout(timeout.saturating_sub(started.elapsed())) {
        Ok(reply) => reply.to_vec(),
        Err(Error::TimedOut) => {
            bail!("timed out: target {} gave no reply within {timeout:?}", arguments.id)
        }
        Err(error @ Error::ReplyTooLarge { len, .. }) => {
            return Err(anyhow!("{error} with --reply-size {len}"));
        }
        Err(error) => return Err(error.into()),
    };
    let mut out = std::io::stdout().lock();
    out.write_all(&reply)?;
    Ok(out.flush()?)
}

/// Stops at the first byte too many, so that an endless input is refused at once.
fn read_request(max: usize) -> Result<Vec<u8>> {
    let mut request = Vec::new();
    std::io::stdin()
        .take(max as u64 + 1)
        .read_to_end(&mut request)
        .context("cannot read standard input")?;
    if request.len() > max {
        bail!(
            "response 152: the input exceeds the target's largest message of {max} bytes; send less, or raise its NAB and LU"
        );
    }
    Ok(request)
}
