//! The target.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use crossmem::{ReplyLoan, Request, Stopper, Target, TargetOptions};

use crate::arguments::{self, close, required};
use crate::held::Held;
use crate::options::{self, crossmem_target_options};
use crate::status::{CROSSMEM_INVALID, Result, give, run};
use crate::stream_ends::Writing;

/// A server, registered in the ID table.
pub struct crossmem_target {
    pub(crate) requests: Held<Request<'static>>,
    pub(crate) reply_loans: Held<ReplyLoan<'static>>,
    pub(crate) streams: Held<Writing>,
    /// The only field that another thread or a signal handler touches.
    stopper: Stopper,
    pub(crate) target: Target,
}

/// Registers under `id`, from 1 to 65535. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_target_register(
    id: u32,
    options: *const crossmem_target_options,
    target: Option<&mut MaybeUninit<Box<crossmem_target>>>,
) -> c_int {
    // SAFETY: the header asks this of C.
    give(target, || register(unsafe { options::for_target(&arguments::id(id)?.into(), options) }?))
}

/// Registers under a name: UTF-8, up to 255 bytes, not all digits, with no control character.
/// `options` may be null. Such a target is elastic, starts svcd if need be, and has a thread for svcd.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_target_register_as(
    name: *const c_char,
    options: *const crossmem_target_options,
    target: Option<&mut MaybeUninit<Box<crossmem_target>>>,
) -> c_int {
    // SAFETY: the header asks this of C.
    give(target, || register(unsafe { options::for_target(&arguments::name(name)?, options) }?))
}

fn register(options: TargetOptions) -> Result<Box<crossmem_target>> {
    let (target, (requests, reply_loans, streams)) = (options.register()?, Default::default());
    Ok(Box::new(crossmem_target {
        requests,
        reply_loans,
        streams,
        stopper: target.stopper(),
        target,
    }))
}

/// Deletes the entry, discards the queue, and sets `*target` to null. It is refused while a
/// request, a reply loan or a stream is unfinished.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_target_close(
    target: Option<&mut Option<Box<crossmem_target>>>,
) -> c_int {
    close(target, |target| {
        target.requests.count() + target.reply_loans.count() + target.streams.count()
    })
}

/// From now on clients get response 148 for anything new. The target receives what is queued,
/// and then `CROSSMEM_STOPPED`. Any thread or signal handler may call this, until the target's
/// closing begins. It sets no message for `crossmem_error`.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_target_stop(target: Option<&crossmem_target>) -> c_int {
    // Recording a failure is not async-signal-safe.
    let Some(target) = target else { return CROSSMEM_INVALID };
    run(|| {
        target.stopper.stop();
        Ok(())
    })
}

/// Gives the descriptor for poll or epoll. Do not read from it, or close it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_target_fd(
    target: Option<&crossmem_target>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    give(fd, || Ok(required(target, "target")?.target.as_raw_fd()))
}

/// Makes the descriptor readable once a receive has something to do, or a stream that found no room
/// is worth another try. Receive with `CROSSMEM_NO_WAIT` until it gives `CROSSMEM_TIMED_OUT`, arm, wait, and begin again.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_target_arm(target: Option<&crossmem_target>) -> c_int {
    run(|| Ok(required(target, "target")?.target.arm()?))
}

/// Says that this process is about to end in good order. The IDs of its targets and nuclei are
/// then free once it has, even if other threads still use them. It suits `atexit`.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_expect_exit() {
    crossmem::expect_exit();
}
