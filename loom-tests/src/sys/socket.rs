//! Sockets that are never full.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::path::Path;

use super::Ordering;
use super::descriptor::{Fd, HUNG_UP, Packet, READABLE, wraps_descriptor};
use super::stop::{before_write, unobserved};

wraps_descriptor!(Listener, Packets, Wire);

fn pair() -> [Fd; 2] {
    let [one, other] = [(); 2].map(|()| Fd::create());
    one.with(|end| end.peer = Some(other));
    other.with(|end| end.peer = Some(one));
    [one, other]
}

fn peer(end: Fd) -> Fd {
    end.with(|end| end.peer).expect("a socket has two ends")
}

fn shut_down(end: Fd) {
    before_write();
    unobserved(|| [peer(end), end].map(|end| end.raise(HUNG_UP, |_| {})));
}

/// Gives the next packet, and whether the socket has hung up.
fn receive(end: Fd) -> (Option<Packet>, bool) {
    let state = end.state().fetch_and(!READABLE, Ordering::Acquire);
    (end.with(|end| end.packets.pop_front()), state & HUNG_UP != 0)
}

#[derive(Debug)]
pub struct Wire(pub Fd);

impl Wire {
    pub fn pair() -> io::Result<(Self, Self)> {
        Ok(pair().map(Self).into())
    }

    pub fn ring(&self) -> bool {
        peer(self.0).raise(READABLE, |_| {})
    }

    /// Reading the bytes also withdraws an edge that has yet to be reported.
    pub fn drain(&self) {
        for (poller, place, _) in self.0.with(|end| end.watchers.clone()) {
            poller.state().fetch_and(!(READABLE << place), Ordering::Relaxed);
        }
        receive(self.0);
    }

    pub fn shut_down(&self) {
        shut_down(self.0);
    }
}

#[derive(Debug)]
pub struct Listener(Fd);

impl Listener {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let listener = Fd::create();
        listener.with(|listener| listener.path = Some(path.into()));
        Ok(Self(listener))
    }

    pub fn exists(path: &Path) -> bool {
        at(path).is_some()
    }

    pub fn remove(path: &Path) {
        at(path).inspect(|socket| socket.with(|socket| socket.path = None));
    }

    pub fn accept(&self) -> io::Result<Option<Packets>> {
        Ok(receive(self.0).0.map(|(_, fds)| Packets(fds[0])))
    }
}

fn at(path: &Path) -> Option<Fd> {
    Fd::find(|socket| socket.path.as_ref().is_some_and(|own| own.as_os_str() == path.as_os_str()))
}

#[derive(Debug)]
pub struct Packets(pub Fd);

impl Packets {
    /// The far end of the next connection to `path`, so that a model can answer it first.
    pub fn expect_at(path: &Path) -> Self {
        let [near, far] = pair();
        near.with(|end| end.path = Some(path.into()));
        Self(far)
    }

    pub fn connect(path: &Path) -> io::Result<Self> {
        let socket = at(path).ok_or(ErrorKind::NotFound)?;
        if socket.with(|socket| socket.peer.and_then(|_| socket.path.take())).is_some() {
            return Ok(Self(socket));
        }
        let [near, far] = pair();
        socket.raise(READABLE, |listener| listener.packets.push_back((Vec::new(), vec![far])));
        Ok(Self(near))
    }

    pub fn send_bytes(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        let packet = (bytes.into(), fds.iter().map(Fd::of).collect());
        let is_sent = peer(self.0).raise(READABLE, |end| end.packets.push_back(packet));
        is_sent.then_some(()).ok_or(ErrorKind::BrokenPipe.into())
    }

    pub fn receive_bytes(&self, buffer: &mut [u8], peek: bool) -> io::Result<(usize, Vec<Fd>)> {
        match receive(self.0) {
            (Some((bytes, fds)), _) => {
                if peek {
                    self.0.with(|end| end.packets.push_front((bytes.clone(), fds.clone())));
                }
                buffer[..bytes.len()].copy_from_slice(&bytes);
                Ok((bytes.len(), fds))
            }
            (None, true) => Ok((0, Vec::new())),
            (None, false) => Err(ErrorKind::WouldBlock.into()),
        }
    }

    pub fn has_unread_output(&self) -> bool {
        peer(self.0).with(|end| !end.packets.is_empty())
    }

    pub fn skip(&self) {
        self.0.with(|end| end.packets.pop_front());
    }

    pub fn shut_down(&self) {
        shut_down(self.0);
    }
}

pub fn is_backpressure(_: &io::Error) -> bool {
    false
}
