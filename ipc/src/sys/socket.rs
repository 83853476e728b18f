//! Unix sockets: a lane's wake-up wire, and the packet sockets that carry descriptors.

use std::fs::{File, Permissions};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, Backlog, ControlMessage, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr,
};

use super::descriptor::Fd;

const FLAGS: SockFlag = SockFlag::SOCK_CLOEXEC.union(SockFlag::SOCK_NONBLOCK);
/// Per call, because a peer that shares the descriptor could clear `O_NONBLOCK`.
const NEVER_BLOCK: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// One end of the socket pair of a lane or a seat.
#[derive(Debug)]
pub struct Wire(pub Fd);

impl Wire {
    /// Both ends.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = socket::socketpair(AddressFamily::Unix, SockType::Stream, None, FLAGS)?;
        Ok((Self(Fd::new(one)), Self(Fd::new(other))))
    }

    /// False if the other end is closed. A full socket already holds a wake-up.
    pub fn ring(&self) -> bool {
        loop {
            match socket::send(self.0.as_raw_fd(), &[0], NEVER_BLOCK) {
                Ok(_) | Err(Errno::EAGAIN) => return true,
                Err(Errno::EINTR | Errno::ENOBUFS | Errno::ENOMEM) => std::thread::yield_now(),
                Err(_) => return false,
            }
        }
    }

    /// Makes room for more rings.
    pub fn drain(&self) {
        let _ = socket::recv(self.0.as_raw_fd(), &mut [0; 4096], MsgFlags::MSG_DONTWAIT);
    }

    /// Hangs up both ends, whoever else holds a copy of them.
    pub fn shut_down(&self) {
        let _ = socket::shutdown(self.0.as_raw_fd(), Shutdown::Both);
    }
}

/// No umask gives a new socket this by itself in practice.
const LISTENING_MODE: u32 = 0o666;

/// A listening packet socket.
#[derive(Debug)]
pub struct Listener(Fd);

impl Listener {
    /// Listens at `path`. The folder around it decides who can connect.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let fd = Fd::new(socket::socket(AddressFamily::Unix, SockType::SeqPacket, FLAGS, None)?);
        with_address(path, |address| socket::bind(fd.as_raw_fd(), address))?;
        socket::listen(&fd, Backlog::MAXALLOWABLE)?;
        // Last, as `is_abandoned` goes by it. A file that has been deleted is restored later.
        match std::fs::set_permissions(path, Permissions::from_mode(LISTENING_MODE)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(Self(fd)),
        }
    }

    /// Whether the socket's file is there.
    pub fn exists(path: &Path) -> bool {
        path.exists()
    }

    /// Deletes the socket's file, if it is there.
    pub fn remove(path: &Path) {
        let _ = std::fs::remove_file(path);
    }

    /// Whether somebody has listened at `path`, and no longer does.
    pub fn is_abandoned(path: &Path) -> bool {
        path.metadata().is_ok_and(|file| file.permissions().mode() & 0o777 == LISTENING_MODE)
            && Packets::connect(path).is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused)
    }

    /// The next connection, if one waits.
    pub fn accept(&self) -> io::Result<Option<Packets>> {
        match socket::accept4(self.0.as_raw_fd(), FLAGS) {
            // SAFETY: the kernel has just opened it, for us alone.
            Ok(fd) => Ok(Some(Packets(Fd::new(unsafe { OwnedFd::from_raw_fd(fd) })))),
            Err(Errno::EAGAIN) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}

/// A connected packet socket that never blocks.
#[derive(Debug)]
pub struct Packets(pub Fd);

impl Packets {
    /// Both ends.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) =
            socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, FLAGS)?;
        Ok((Self(Fd::new(one)), Self(Fd::new(other))))
    }

    /// Connects to the listener at `path`.
    pub fn connect(path: &Path) -> io::Result<Self> {
        let fd = Fd::new(socket::socket(AddressFamily::Unix, SockType::SeqPacket, FLAGS, None)?);
        with_address(path, |address| socket::connect(fd.as_raw_fd(), address))?;
        Ok(Self(fd))
    }

    pub(crate) fn send_bytes(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        let raw: Vec<RawFd> = fds.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&raw)];
        let rights = if raw.is_empty() { &rights[..0] } else { &rights };
        socket::sendmsg::<()>(
            self.0.as_raw_fd(),
            &[IoSlice::new(bytes)],
            rights,
            NEVER_BLOCK,
            None,
        )?;
        Ok(())
    }

    /// Gives the length, which is 0 once the peer has gone. Descriptors that this
    /// process had no room for are missing. With `peek`, the packet stays in the socket.
    pub(crate) fn receive_bytes(
        &self,
        buffer: &mut [u8],
        peek: bool,
    ) -> io::Result<(usize, Vec<Fd>)> {
        // Not through nix, which leaks the descriptors of a truncated message.
        let mut control = [0_u64; 8];
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: all zeros is a valid, empty msghdr.
        let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
        header.msg_iov = &raw mut part;
        header.msg_iovlen = 1;
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let len = loop {
            let flags =
                libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC | if peek { libc::MSG_PEEK } else { 0 };
            // SAFETY: the header points at live buffers of the lengths that it states.
            match Errno::result(unsafe {
                libc::recvmsg(self.0.as_raw_fd(), &raw mut header, flags)
            }) {
                // A reset is reported once, ahead of the packets that are still queued.
                Err(Errno::ECONNRESET | Errno::EINTR) => {}
                result => break result? as usize,
            }
        };
        let mut fds = Vec::new();
        // SAFETY: the kernel has written at most one control message, as no socket
        // option asks for more. It has installed each descriptor in it for us alone.
        unsafe {
            let rights = libc::CMSG_FIRSTHDR(&raw const header);
            if !rights.is_null()
                && ((*rights).cmsg_level, (*rights).cmsg_type)
                    == (libc::SOL_SOCKET, libc::SCM_RIGHTS)
            {
                let count =
                    ((*rights).cmsg_len as usize - libc::CMSG_LEN(0) as usize) / size_of::<RawFd>();
                let raw =
                    std::slice::from_raw_parts(libc::CMSG_DATA(rights).cast::<RawFd>(), count);
                fds.extend(raw.iter().map(|&fd| Fd::new(OwnedFd::from_raw_fd(fd))));
            }
        }
        Ok((len, fds))
    }

    /// Whether the peer has yet to read something that was sent.
    pub fn has_unread_output(&self) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request writes one int. If it fails, that stays 0.
        unsafe { libc::ioctl(self.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        // The kernel's `sock_wfree` still counts one byte of a packet as it wakes the sender.
        bytes > 1
    }

    /// Drops the packet that has been peeked at.
    pub(crate) fn skip(&self) {
        let skip = || socket::recv(self.0.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
        while matches!(skip(), Err(Errno::ECONNRESET | Errno::EINTR)) {}
    }

    /// Hangs up, whoever else holds a copy.
    pub fn shut_down(&self) {
        let _ = socket::shutdown(self.0.as_raw_fd(), Shutdown::Both);
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsFd for Packets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An address holds 107 bytes, so a longer path goes through its folder's descriptor.
fn with_address(path: &Path, act: impl FnOnce(&UnixAddr) -> nix::Result<()>) -> io::Result<()> {
    match (UnixAddr::new(path), path.parent(), path.file_name()) {
        (Err(Errno::ENAMETOOLONG), Some(folder), Some(name)) => {
            let folder = File::options().read(true).custom_flags(libc::O_PATH).open(folder)?;
            let short = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
            Ok(act(&UnixAddr::new(&short)?)?)
        }
        (address, ..) => Ok(act(&address?)?),
    }
}

/// Whether a send that failed may work later: the socket is full, or too many
/// descriptors are in flight.
pub fn is_backpressure(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EAGAIN | libc::ETOOMANYREFS | libc::ENOBUFS | libc::ENOMEM)
    )
}
