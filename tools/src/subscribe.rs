//! `crossmem subscribe`

use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossmem::{Error, Subscriber, Svc};
use crossmem_svcd::server::EndSignals;

use crate::flags::{self, STARTUP_PATIENCE};

/// The longest that a signal goes unnoticed.
const SLICE: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The topic
    name: String,
    /// End after so many messages [default: at SIGTERM or SIGINT]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Always take the newest message, and skip the rest
    #[arg(long)]
    latest: bool,
    /// Fail if no message comes for this long [default: wait]
    #[arg(long, value_name = "SECONDS", value_parser = flags::seconds)]
    timeout: Option<Duration>,
    /// Print the messages byte for byte, with nothing between them
    #[arg(long)]
    raw: bool,
    /// The name in `crossmem topics`
    #[arg(long, value_name = "NAME", default_value = "subscribe")]
    job: String,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let stop = EndSignals::hold()?.flag();
    let options =
        Subscriber::options(&arguments.name).svc(&svc.clone().with_patience(STARTUP_PATIENCE));
    let subscriber = options.job(&arguments.job).latest(arguments.latest).create()?;
    let (is_terminal, mut out) = (io::stdout().is_terminal(), BufWriter::new(io::stdout().lock()));
    let timeout = arguments.timeout.unwrap_or(Duration::MAX);
    let (mut left, mut reported, mut idle_since) = (arguments.count.unwrap_or(u64::MAX), 0, None);
    while left > 0 && !stop.load(std::sync::atomic::Ordering::Relaxed) {
        let received = match subscriber.try_receive().transpose() {
            Some(received) => received,
            None => {
                out.flush()?;
                let idle = idle_since.get_or_insert_with(Instant::now).elapsed();
                if idle >= timeout {
                    bail!("timed out: no message came on {} within {timeout:?}", arguments.name);
                }
                subscriber.receive_timeout(SLICE.min(timeout - idle))
            }
        };
        let missed = subscriber.missed() - std::mem::replace(&mut reported, subscriber.missed());
        if missed > 0 && !arguments.latest {
            let _ = writeln!(io::stderr(), "crossmem: missed {missed} messages");
        }
        match received {
            Ok(sample) if arguments.raw => out.write_all(&sample)?,
            Ok(sample) => write_line(&mut out, &sample, is_terminal)?,
            Err(Error::TimedOut) => continue,
            Err(error @ (Error::Overtaken { .. } | Error::Protocol(_))) => {
                let _ = writeln!(io::stderr(), "crossmem: {error}");
                continue;
            }
            Err(error) => return Err(error.into()),
        }
        (left, idle_since) = (left - 1, None);
    }
    Ok(out.flush()?)
}

/// A line break within the message is written as `\n`, and for a terminal all that it would obey.
fn write_line(out: &mut impl Write, message: &[u8], is_terminal: bool) -> io::Result<()> {
    if is_terminal {
        for part in message.utf8_chunks() {
            for letter in part.valid().chars() {
                if letter.is_control() {
                    write!(out, "{}", letter.escape_debug())
                } else {
                    write!(out, "{letter}")
                }?;
            }
            write!(out, "{}", part.invalid().escape_ascii())?;
        }
    } else if message.contains(&b'\n') {
        out.write_all(&Vec::from_iter(message.split(|&byte| byte == b'\n')).join(&b"\\n"[..]))?;
    } else {
        out.write_all(message)?;
    }
    out.write_all(b"\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_message_takes_one_line_and_gives_a_terminal_no_orders() {
        let line = |is_terminal| {
            let mut out = Vec::new();
            super::write_line(&mut out, b"a\n\x1b[2J\xc3\xbc\xff", is_terminal)
                .map(|()| out)
                .unwrap()
        };
        assert_eq!(line(false), b"a\\n\x1b[2J\xc3\xbc\xff\n");
        assert_eq!(line(true), "a\\n\\u{1b}[2Jü\\xff\n".as_bytes());
    }
}
