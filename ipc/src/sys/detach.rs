//! Starting a daemon or a thread that has as little as possible of this program.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use nix::sys::signal::{SigSet, SigmaskHow};

use super::descriptor::Fd;

/// The words that start the svcd which this program has brought along.
pub static OWN_SVCD: OnceLock<Vec<OsString>> = OnceLock::new();

/// Starts `command` as nobody's child, with no terminal, working folder or descriptor of ours.
/// Gives a descriptor that hangs up when it ends.
pub fn start_detached(mut command: Command, log: File) -> io::Result<Fd> {
    let most_descriptors = super::process::descriptor_limits().0.min(1 << 20) as i32;
    let detach = move || {
        // SAFETY: these calls are all async-signal-safe, and take no pointers.
        unsafe {
            libc::setsid();
            // The bare call, as the handlers that `fork` runs may want locks that are held for good.
            match libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) {
                0 => {}
                -1 => return Err(io::Error::last_os_error()),
                _ => libc::_exit(0),
            }
            // Marked, not closed: one of them reports a failure to execute.
            if libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0 {
                (3..most_descriptors)
                    .for_each(|fd| _ = libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC));
            }
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
    // SAFETY: the closure neither allocates nor locks.
    let mut parent = unsafe { command.pre_exec(detach) }.spawn()?;
    // It fails if the program reaps its children by itself.
    let _ = parent.wait();
    Ok(Fd::new(parent.stdout.take().expect("it is piped")))
}

/// Starts a thread that takes none of the program's signals.
pub fn spawn_quietly(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let started = std::thread::Builder::new().name(name.into()).stack_size(256 << 10).spawn(work);
    before.thread_set_mask()?;
    started.map(drop)
}
