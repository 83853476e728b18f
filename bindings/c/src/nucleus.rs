//! Logging to a hub.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use crossmem::Error;
use crossmem_engine::nucleus::{Nucleus, Outcome};

use crate::arguments::{Patience, close, required};
use crate::command::crossmem_command;
use crate::options::{self, crossmem_nucleus_options};
use crate::status::{
    CROSSMEM_BUFFERS_FULL, CROSSMEM_EXPIRED, CROSSMEM_NOT_ACTIVE, CROSSMEM_QUEUE_FULL,
    CROSSMEM_TOO_LARGE, Failure, give, run,
};

/// Logs commands to a hub. A thread of its own connects, and connects again.
pub struct crossmem_nucleus {
    nucleus: Nucleus,
}

/// What has become of the records of a nucleus and its clones.
#[repr(C)]
pub struct crossmem_counts {
    /// Sent to a hub.
    logged: u64,
    /// Wanted by no report.
    filtered: u64,
    /// Left out while an operator had stopped the nucleus.
    stopped: u64,
    /// Not sent, as the hub was absent, dead or full.
    dropped: u64,
    /// Sent to a hub that ended before it had confirmed them.
    unconfirmed: u64,
}

/// Registers as database `dbid`, to log to target `hub`. Neither svcd nor the hub need be
/// running. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_nucleus_start(
    dbid: u32,
    hub: u32,
    options: *const crossmem_nucleus_options,
    nucleus: Option<&mut MaybeUninit<Box<crossmem_nucleus>>>,
) -> c_int {
    give(nucleus, || {
        // SAFETY: the header asks this of C.
        let nucleus = unsafe { options::for_nucleus(dbid, hub, options) }?.start()?;
        Ok(Box::new(crossmem_nucleus { nucleus }))
    })
}

/// Makes a handle for another thread. The nucleus ends when its last handle is closed.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_clone(
    nucleus: Option<&crossmem_nucleus>,
    clone: Option<&mut MaybeUninit<Box<crossmem_nucleus>>>,
) -> c_int {
    give(clone, || {
        Ok(Box::new(crossmem_nucleus { nucleus: required(nucleus, "nucleus")?.nucleus.clone() }))
    })
}

/// Frees a handle, and sets `*nucleus` to null. What has been logged is still delivered.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_close(
    nucleus: Option<&mut Option<Box<crossmem_nucleus>>>,
) -> c_int {
    close(nucleus, |_| 0)
}

/// Waits until there is a connection to the hub. Otherwise it gives what the last attempt met.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_wait_for_hub(
    nucleus: Option<&mut crossmem_nucleus>,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        let nucleus = &mut required(nucleus, "nucleus")?.nucleus;
        nucleus.wait_for_hub(Patience::of(timeout_ms).limit()).map_err(|error| {
            if error == Error::TimedOut.into() { Error::TimedOut.into() } else { error.into() }
        })
    })
}

/// Logs one command. It waits only if the nucleus is lossless. A record that is dropped gives
/// a response code; one that no report or operator wants gives `CROSSMEM_OK`.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_log(
    nucleus: Option<&mut crossmem_nucleus>,
    command: Option<&crossmem_command>,
) -> c_int {
    run(|| {
        let nucleus = &mut required(nucleus, "nucleus")?.nucleus;
        match nucleus.log(&required(command, "command")?.command) {
            Outcome::Dropped => Err(dropped(nucleus.last_error())),
            _ => Ok(()),
        }
    })
}

/// In fixed words, since a hub that is away makes this the fate of every record.
#[cold]
fn dropped(cause: Option<&Error>) -> Failure {
    let (status, message) = match cause {
        Some(Error::QueueFull) => {
            (CROSSMEM_QUEUE_FULL, "response 151: record dropped; the hub's queue is full")
        }
        Some(Error::BuffersFull) => {
            (CROSSMEM_BUFFERS_FULL, "response 255: record dropped; the hub's buffers are full")
        }
        Some(Error::TooLarge { .. }) => {
            (CROSSMEM_TOO_LARGE, "response 152: record dropped; it exceeds the hub's LU")
        }
        Some(Error::Expired) => {
            (CROSSMEM_EXPIRED, "response 254: record dropped; writing it outlasted the hub's CT")
        }
        _ => (CROSSMEM_NOT_ACTIVE, "response 148: record dropped; the hub is out of reach"),
    };
    Failure::new(status, message)
}

/// Waits until the hub has processed every record that this handle has sent.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_flush(
    nucleus: Option<&mut crossmem_nucleus>,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        let limit = Patience::of(timeout_ms).limit();
        let is_flushed = required(nucleus, "nucleus")?.nucleus.flush(limit)?;
        Ok(is_flushed.then_some(()).ok_or(Error::TimedOut)?)
    })
}

/// Gives the counts of all clones together.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_nucleus_counts(
    nucleus: Option<&crossmem_nucleus>,
    counts: Option<&mut MaybeUninit<crossmem_counts>>,
) -> c_int {
    give(counts, || {
        let counts = required(nucleus, "nucleus")?.nucleus.counts();
        Ok(crossmem_counts {
            logged: counts.logged,
            filtered: counts.filtered,
            stopped: counts.stopped,
            dropped: counts.dropped,
            unconfirmed: counts.unconfirmed,
        })
    })
}
