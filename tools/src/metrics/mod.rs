//! `crossmem metrics`

mod exposition;
mod http;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossmem::Svc;
use crossmem_svcd::server::EndSignals;

use crate::watch::Watcher;

/// Scrapes this close together share one look, so that no number of them loads svcd or a hub.
const SHELF_LIFE: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Serve /metrics over HTTP instead of printing once. A port alone is on 127.0.0.1
    /// [default: 9249]
    #[arg(long, value_name = "[IP:]PORT", num_args = 0..=1, default_missing_value = "9249", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Add series for each client. Every new client makes new ones
    #[arg(long)]
    clients: bool,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = text.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or_else(|_| text.parse())
        .map_err(|_| "expected a port, or an address such as 127.0.0.1:9249 or [::1]:9249")
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let (mut watcher, with_clients) = (Watcher::new(svc), arguments.clients);
    watcher.exports = true;
    let Some(address) = arguments.listen else {
        let text = exposition::render(Some(&watcher.look(None)?), with_clients);
        return Ok(std::io::stdout().write_all(text.as_bytes())?);
    };
    let signals = EndSignals::hold()?;
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen at {address}"))?;
    signals.on_arrival(|| std::process::exit(0));
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    crossmem_svcd::server::notify_ready();
    let page = Mutex::new(Page { watcher, with_clients, latest: None, was_up: true });
    http::serve(&listener, &|| page.lock().expect("rendering does not panic").text())
}

struct Page {
    watcher: Watcher,
    with_clients: bool,
    latest: Option<(Instant, Arc<str>)>,
    was_up: bool,
}

impl Page {
    fn text(&mut self) -> Arc<str> {
        if let Some((made, text)) = &self.latest
            && made.elapsed() < SHELF_LIFE
        {
            return Arc::clone(text);
        }
        let snapshot = self.watcher.look(None);
        if let (true, Err(error)) =
            (std::mem::replace(&mut self.was_up, snapshot.is_ok()), &snapshot)
        {
            tracing::warn!("{error:#}");
        }
        let text = Arc::from(exposition::render(snapshot.ok().as_ref(), self.with_clients));
        self.latest = Some((Instant::now(), Arc::clone(&text)));
        text
    }
}
