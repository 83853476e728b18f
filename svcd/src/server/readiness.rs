//! Telling a service manager that a server has started, as in sd_notify(3).
//!
//! The `sd-notify` crate cannot reach a socket with an abstract name.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// A manager whose socket stays full must not keep the server from serving.
const PATIENCE: Duration = Duration::from_secs(5);

/// Does nothing without `NOTIFY_SOCKET`. A failure is only logged.
pub fn notify_ready() {
    let socket = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty());
    if let Some(socket) = socket
        && let Err(error) = send(&socket)
    {
        tracing::warn!("cannot report readiness to NOTIFY_SOCKET {socket:?}: {error}");
    }
}

fn send(socket: &OsStr) -> io::Result<usize> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        [b'/', ..] => SocketAddr::from_pathname(socket)?,
        _ => return Err(io::Error::other("it must begin with / or @")),
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(PATIENCE))?;
    sender.send_to_addr(b"READY=1\n", &address)
}
