//! A measured process. It takes orders on standard input, one line of JSON each.

use anyhow::{Context, Result};
use crossmem::Svc;
use crossmem_svcd::Svcd;
use serde::{Deserialize, Serialize};
use std::io::Write;

use crate::machine;
use crate::transport::{Outcome, Receiver, Round, Sender, Setup, Transport};

#[derive(Debug, Deserialize, Serialize)]
pub enum Order {
    RunSvcd,
    OpenReceiver(String, Setup),
    OpenSender(String, Setup),
    /// Runs the end with this ID on these CPUs.
    Run(u16, Round, Vec<usize>),
    CloseAll,
}

/// Each order gets one.
pub type Report = Result<Outcome, String>;

enum End {
    Receiver(Box<dyn Receiver>),
    Sender(Box<dyn Sender>),
}

pub fn run(transports: &[&dyn Transport]) -> Result<()> {
    crossmem::daemon::raise_descriptor_limit();
    let find = |name: &str| {
        transports.iter().find(|transport| transport.name() == name).context("no such transport")
    };
    let mut ends = Vec::new();
    let mut daemons = Vec::new();
    for line in std::io::stdin().lines() {
        let obey = || -> Result<Outcome> {
            match serde_json::from_str(&line?)? {
                Order::RunSvcd => daemons.push(Svcd::start(&Svc::default())?),
                Order::OpenReceiver(name, setup) => {
                    ends.push((setup.id, End::Receiver(find(&name)?.receiver(&setup)?)))
                }
                Order::OpenSender(name, setup) => {
                    ends.push((setup.id, End::Sender(find(&name)?.sender(&setup)?)))
                }
                Order::CloseAll => ends.clear(),
                Order::Run(id, round, cpus) => {
                    machine::pin(&cpus)?;
                    return match &mut ends
                        .iter_mut()
                        .find(|end| end.0 == id)
                        .context("no such end")?
                        .1
                    {
                        End::Receiver(receiver) => receiver.run(&round),
                        End::Sender(sender) => sender.run(&round),
                    };
                }
            }
            Ok(Outcome::default())
        };
        let report: Report = obey().map_err(|error| format!("{error:#}"));
        writeln!(std::io::stdout(), "{}", serde_json::to_string(&report)?)?;
    }
    Ok(())
}
