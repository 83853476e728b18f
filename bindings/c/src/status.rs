//! Statuses, each thread's last error, and the barrier that panics do not pass.

#![allow(dead_code, reason = "some response codes are named only for C")]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crossmem::Error;

/// Success. Any other status is a response code if it is positive.
pub const CROSSMEM_OK: c_int = 0;
/// The target released the call without a reply, or its handler failed.
pub const CROSSMEM_REJECTED: c_int = 22;
/// The reply exceeds the space that the caller reserved, or an elastic target's limits. The call has run.
pub const CROSSMEM_REPLY_TOO_LARGE: c_int = 53;
/// The target is absent, ending, dead or replaced. Connect again.
pub const CROSSMEM_NOT_ACTIVE: c_int = 148;
/// All of the target's elements (NC) are in use.
pub const CROSSMEM_QUEUE_FULL: c_int = 151;
/// The message exceeds the target's largest (LU).
pub const CROSSMEM_TOO_LARGE: c_int = 152;
/// The installation or the ID is another user's.
pub const CROSSMEM_NOT_PERMITTED: c_int = 200;
/// svcd is not running, or does not answer.
pub const CROSSMEM_NO_DAEMON: c_int = 213;
/// A call to another machine got no reply. It may have run.
pub const CROSSMEM_NO_REPLY: c_int = 224;
/// The two ends state different types.
pub const CROSSMEM_TYPE_MISMATCH: c_int = 253;
/// A loan or a reply was kept past the target's timeout (CT). The client can go on.
/// So can a subscriber that a lossless publisher has stopped waiting for.
pub const CROSSMEM_EXPIRED: c_int = 254;
/// The target's buffers (NAB) have no room, or an elastic one's memory limit is reached.
/// On a topic: a lossless publisher would have to wait, or a subscriber holds too many samples.
pub const CROSSMEM_BUFFERS_FULL: c_int = 255;
/// An argument is null or out of range, or a message is already finished. Nothing was done.
pub const CROSSMEM_INVALID: c_int = -1;
/// What was waited for has not happened yet.
pub const CROSSMEM_TIMED_OUT: c_int = -2;
/// The target has been stopped, and has received all that was queued.
pub const CROSSMEM_STOPPED: c_int = -3;
/// The ID table already has an entry for the ID, or a live target has the name.
pub const CROSSMEM_ID_IN_USE: c_int = -4;
/// Another target has taken the ID.
pub const CROSSMEM_FORCED_OUT: c_int = -5;
/// The handle belongs to the parent process.
pub const CROSSMEM_FORKED: c_int = -6;
/// Any other failure, such as a refusal by the system. See `crossmem_error`.
pub const CROSSMEM_FAILED: c_int = -7;
/// A check inside the library failed. Use the handle no further, except to close it.
pub const CROSSMEM_PANIC: c_int = -8;
/// The stream has had its last item, and has ended in success.
pub const CROSSMEM_END_OF_STREAM: c_int = -9;
/// The caller has cancelled its stream, or has gone.
pub const CROSSMEM_CANCELLED: c_int = -10;

/// A status other than success. Making one records its cause for `crossmem_error`.
pub(crate) struct Failure(c_int);

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

/// Put into words only on demand, so that a failed try allocates nothing.
enum Cause {
    Ipc(Error),
    Fixed(&'static str),
    Text(CString),
}

thread_local! {
    static LAST: RefCell<(Cause, u64)> = const { RefCell::new((Cause::Fixed("no error"), 0)) };
    static MAY_HAVE_RUN: Cell<bool> = const { Cell::new(false) };
}

impl Failure {
    fn record(status: c_int, cause: Cause, amount: u64) -> Self {
        MAY_HAVE_RUN.set(matches!(&cause, Cause::Ipc(error) if error.may_have_run()));
        // A thread that is ending has nowhere to keep it.
        let _ = LAST.try_with(|last| last.try_borrow_mut().map(|mut last| *last = (cause, amount)));
        Self(status)
    }

    #[cold]
    pub fn new(status: c_int, message: &'static str) -> Self {
        Self::record(status, Cause::Fixed(message), 0)
    }

    #[cold]
    pub fn invalid(message: impl ToString) -> Self {
        Error::Invalid(message.to_string()).into()
    }

    #[cold]
    fn of_panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Self::record(CROSSMEM_PANIC, Cause::Text(c_text(&format!("panic: {text}"))), 0)
    }
}

impl From<Error> for Failure {
    #[cold]
    #[inline(never)]
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(_) => CROSSMEM_INVALID,
            Error::TimedOut => CROSSMEM_TIMED_OUT,
            Error::Stopped => CROSSMEM_STOPPED,
            Error::IdInUse { .. } => CROSSMEM_ID_IN_USE,
            Error::ForcedOut => CROSSMEM_FORCED_OUT,
            Error::Forked => CROSSMEM_FORKED,
            Error::Cancelled => CROSSMEM_CANCELLED,
            _ => error.response().map_or(CROSSMEM_FAILED, c_int::from),
        };
        let amount = match error {
            Error::ReplyTooLarge { len, .. } => len as u64,
            Error::Unconfirmed { posts, .. } => posts,
            Error::Overtaken { missed, .. } => missed,
            _ => 0,
        };
        Self::record(status, Cause::Ipc(error), amount)
    }
}

impl From<crossmem_engine::Error> for Failure {
    #[cold]
    fn from(error: crossmem_engine::Error) -> Self {
        let uncoded = if error.is_invalid() { CROSSMEM_INVALID } else { CROSSMEM_FAILED };
        let status = error.response().map_or(uncoded, c_int::from);
        Self::record(status, Cause::Text(c_text(&error.to_string())), 0)
    }
}

fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// Runs the body of an exported function.
#[inline(always)]
pub(crate) fn run(body: impl FnOnce() -> Result) -> c_int {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => CROSSMEM_OK,
        Ok(Err(failure)) => failure.0,
        Err(payload) => Failure::of_panic(payload).0,
    }
}

/// Like [`run`], for a function with a result. After a failure the result is all zeros.
#[inline(always)]
pub(crate) fn give<T>(
    result: Option<&mut MaybeUninit<T>>,
    body: impl FnOnce() -> Result<T>,
) -> c_int {
    give_in_place(result, |result| put(result, body()?))
}

/// Like [`give`], for a body that calls [`put`] itself, and so spares the result a copy.
#[inline(always)]
pub(crate) fn give_in_place<T>(
    result: Option<&mut MaybeUninit<T>>,
    body: impl FnOnce(&mut MaybeUninit<T>) -> Result,
) -> c_int {
    let Some(result) = result else {
        return Failure::new(CROSSMEM_INVALID, "the pointer for the result is null").0;
    };
    let status = run(|| body(result));
    if status != CROSSMEM_OK {
        *result = MaybeUninit::zeroed();
    }
    status
}

#[inline(always)]
pub(crate) fn put<T>(result: &mut MaybeUninit<T>, value: T) -> Result {
    result.write(value);
    Ok(())
}

/// Compiles `body` twice: inline, knowing that `is_usual` holds, and out of line. The usual way
/// then keeps its guard in registers. `body` must be `#[inline(always)]`.
#[inline(always)]
pub(crate) fn favour(is_usual: bool, body: impl FnOnce() -> Result) -> Result {
    #[cold]
    #[inline(never)]
    fn apart(body: impl FnOnce() -> Result) -> Result {
        body()
    }
    #[allow(
        clippy::redundant_closure,
        reason = "else the usual way puts the captures in memory too"
    )]
    if is_usual { body() } else { apart(move || body()) }
}

/// Describes this thread's last failure, and what to do about it. Never null. The text lasts
/// until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_error() -> *const c_char {
    let describe = |last: &RefCell<(Cause, u64)>| {
        let cause = &mut last.borrow_mut().0;
        let text = match cause {
            Cause::Text(text) => return text.as_ptr(),
            Cause::Ipc(error) => c_text(&error.to_string()),
            Cause::Fixed(text) => c_text(text),
        };
        let pointer = text.as_ptr();
        *cause = Cause::Text(text);
        pointer
    };
    catch_unwind(|| LAST.try_with(describe).ok())
        .unwrap_or_default()
        .unwrap_or(c"the error's message is no longer available".as_ptr())
}

/// The number in this thread's last failure: for response 53 the length that the reply needs,
/// for response 148 how many posts are unconfirmed, and for a subscriber's 254 how many messages
/// it has lost. Otherwise 0.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_error_amount() -> u64 {
    LAST.try_with(|last| last.try_borrow().map_or(0, |last| last.1)).unwrap_or(0)
}

/// Whether this thread's last failure was that of a message which got to a target that then ended or
/// fell silent. After any other response 148, nothing was sent.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_error_may_have_run() -> bool {
    MAY_HAVE_RUN.get()
}
