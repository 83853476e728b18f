//! What `crossmem._pool` needs: a target with a svcd of its own, and its workers' clients.

use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use crossmem_svcd::private::{self, PrivateSvcd};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::client::Client;
use crate::codec::Codec;
use crate::errors::OrRaise;
use crate::target::Target;

/// Connects a pool's workers to its target.
#[pyclass(frozen, module = "crossmem._native")]
pub struct PoolDaemon(Mutex<Option<PrivateSvcd>>);

#[pymethods]
impl PoolDaemon {
    /// Lets that process join through the other end of this packet socket.
    fn admit(&self, pid: u32, door: RawFd) -> PyResult<()> {
        let door = duplicate(door)?;
        self.0
            .lock()
            .as_ref()
            .into_iter()
            .zip([door])
            .for_each(|(svcd, door)| svcd.admit(pid, door));
        Ok(())
    }

    fn close(&self, py: Python<'_>) {
        let svcd = self.0.lock().take();
        py.detach(|| drop(svcd));
    }
}

#[pyfunction]
pub fn open_pool(py: Python<'_>, workers: u32) -> PyResult<(PoolDaemon, Target)> {
    let options = crossmem::Target::options(private::ID)
        .elastic(true)
        // A thread that spun would keep the core from the one that it has just given a result.
        .wait(crossmem::Wait::Sleep)
        // A result and a call each.
        .elements(workers.saturating_mul(2).clamp(200, 32_767))
        // A worker may be stopped for any time.
        .timeout(Duration::MAX);
    let (svcd, target) = py.detach(|| PrivateSvcd::start(options)).or_raise()?;
    let target = Target::around(target.share().or_raise()?, private::ID.into(), true, Codec::Parts);
    Ok((PoolDaemon(Mutex::new(Some(svcd))), target))
}

#[pyfunction]
pub fn join_pool(py: Python<'_>, door: RawFd) -> PyResult<Client> {
    let door = duplicate(door)?;
    let client = py.detach(|| private::connect(door)?.share()).or_raise()?;
    Ok(Client::around(client, private::ID.into(), Duration::ZERO, Codec::Parts))
}

/// Has this process end when that one does, whatever its interpreter is doing.
#[pyfunction]
pub fn end_with(pid: i32) -> PyResult<()> {
    // SAFETY: pidfd_open takes no pointers.
    let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) } as RawFd;
    if fd < 0 {
        return Err(std::io::Error::last_os_error().into());
    }
    let watch = move || {
        let mut death = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: there is one entry. `_exit` runs nothing of this program's.
        unsafe {
            while libc::poll(&raw mut death, 1, -1) < 1 {}
            if death.revents & libc::POLLNVAL == 0 {
                libc::_exit(1);
            }
        }
    };
    std::thread::Builder::new().name("crossmem-parent".into()).spawn(watch)?;
    Ok(())
}

fn duplicate(descriptor: RawFd) -> PyResult<OwnedFd> {
    // SAFETY: the caller's socket is open during the call.
    Ok(unsafe { BorrowedFd::borrow_raw(descriptor) }.try_clone_to_owned()?)
}
