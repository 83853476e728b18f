//! Sending and receiving control messages.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use crate::abi::{Message, PACKET_BYTES};
use crate::error::{Context, Error, Result};
use crate::sys::{Fd, Packets, descriptor_limits, raise_descriptor_limit};

pub const DESCRIPTOR_HEADROOM: u64 = 64;

/// What a socket had to give.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "none is kept")]
pub enum Incoming {
    /// A message and its descriptors.
    Message(Message, Vec<Fd>),
    /// A packet that this build cannot read. Its sender may be of a later release.
    Unknown(Error),
    /// Nothing yet.
    Nothing,
    /// The peer has gone.
    Closed,
}

impl Packets {
    /// Sends without waiting.
    pub fn send(&self, message: &Message, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        let send = || self.send_bytes(&message.encode(), fds);
        match send() {
            // The limit counts those of this user that wait in any socket, such as a stopped process's.
            Err(error) if error.raw_os_error() == Some(libc::ETOOMANYREFS) => {
                raise_descriptor_limit();
                send()
            }
            sent => sent,
        }
    }

    /// Receives without waiting.
    pub fn receive(&self) -> Result<Incoming> {
        self.read(false)
    }

    /// Like [`Self::receive`], but the message and its descriptors stay until they are skipped.
    pub(crate) fn peek(&self) -> Result<Incoming> {
        self.read(true)
    }

    fn read(&self, peek: bool) -> Result<Incoming> {
        let mut packet = [0; PACKET_BYTES];
        match self.receive_bytes(&mut packet, peek) {
            Ok((0, _)) => Ok(Incoming::Closed),
            Ok((len, fds)) => Ok(Message::decode(&packet[..len])
                .map_or_else(Incoming::Unknown, |message| Incoming::Message(message, fds))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Incoming::Nothing),
            Err(error) => Err(error).context("read a control socket with recvmsg(2)"),
        }
    }
}

/// The descriptors of a message. The kernel drops those that exceed the receiver's limit.
pub fn descriptors<const N: usize>(fds: Vec<Fd>) -> Result<[Fd; N]> {
    fds.try_into()
        .map_err(|_| io::Error::from_raw_os_error(libc::EMFILE))
        .context(format!("receive {N} descriptors"))
}

/// Raises this process's soft limit on descriptors, if the `newest` comes near it.
pub fn keep_headroom(newest: impl AsFd) {
    if newest.as_fd().as_raw_fd() as u64 + DESCRIPTOR_HEADROOM > descriptor_limits().0 {
        raise_descriptor_limit();
    }
}
