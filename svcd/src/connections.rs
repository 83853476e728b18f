//! Connections whose request has yet to come. None of them can hold up another.

use std::collections::BTreeMap;
use std::fs::File;

use crossmem::Result;
use crossmem::daemon::{
    Context, Denial, Fd, Incoming, Interest, Listener, Message, Packets, Poller,
};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};

use crate::token::Token;

/// Beyond this many, the connection that has been silent for longest is dropped.
const MAX_SILENT: usize = 1024;

/// A request, and the connection that it came on.
#[derive(Debug)]
pub struct Request {
    pub socket: Packets,
    pub credentials: UnixCredentials,
    pub message: Message,
    pub fds: Vec<Fd>,
}

pub fn deny(socket: &Packets, denial: Denial) {
    // A peer that has gone needs no answer.
    let _ = socket.send(&Message::Denied(denial), &[]);
}

#[derive(Debug)]
pub struct Connections {
    silent: BTreeMap<u32, Packets>,
    arrivals: u32,
    /// Given up when descriptors run out, so that a peer can be told so.
    spare: Option<Fd>,
}

impl Connections {
    pub fn new() -> Result<Self> {
        let spare = File::open("/").map(Fd::new).context("set a descriptor aside")?;
        Ok(Self { silent: BTreeMap::new(), arrivals: 0, spare: Some(spare) })
    }

    /// Accepts whoever waits. Their requests show up as events.
    pub fn accept(&mut self, listener: &Listener, poller: &Poller) {
        loop {
            match listener.accept().context("accept a connection with accept4(2)") {
                Ok(Some(socket)) => self.watch(socket, poller),
                Ok(None) => return,
                Err(error) => {
                    self.spare = None;
                    let waiting = listener.accept();
                    if !matches!(waiting, Ok(None)) {
                        tracing::error!("{error}");
                    }
                    let refused = waiting.ok().flatten().map(|socket| deny(&socket, error.into()));
                    self.spare = File::open("/").map(Fd::new).ok();
                    if refused.is_none() {
                        return;
                    }
                }
            }
        }
    }

    fn watch(&mut self, socket: Packets, poller: &Poller) {
        self.arrivals = self.arrivals.wrapping_add(1);
        match poller.add(&socket, Interest::Input, Token::Connection(self.arrivals).into()) {
            Ok(()) => drop(self.silent.insert(self.arrivals, socket)),
            Err(error) => deny(&socket, error.into()),
        }
        if self.silent.len() > MAX_SILENT {
            self.silent.pop_first().inspect(|(_, oldest)| poller.remove(oldest));
        }
    }

    /// The request, if it has come and makes sense.
    pub fn hear(&mut self, number: u32, poller: &Poller) -> Option<Request> {
        let incoming = self.silent.get(&number)?.receive();
        if matches!(incoming, Ok(Incoming::Nothing)) {
            return None;
        }
        let socket = self.silent.remove(&number)?;
        poller.remove(&socket);
        match incoming {
            Ok(Incoming::Message(message, fds)) => {
                let credentials = getsockopt(&socket, sockopt::PeerCredentials).ok()?;
                return Some(Request { socket, credentials, message, fds });
            }
            Ok(Incoming::Nothing | Incoming::Closed) => {}
            Ok(Incoming::Unknown(error)) | Err(error) => deny(&socket, error.into()),
        }
        None
    }
}
