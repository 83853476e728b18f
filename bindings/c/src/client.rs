//! The client, and its loans, calls in flight and replies.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use crossmem::{Client, Error, Loan, Pending, Reply, Size};

use crate::arguments::{Patience, bytes, close, required};
use crate::held::Held;
use crate::options::{self, crossmem_client_options};
use crate::status::{Failure, Result, give, run};

/// A connection to one target.
pub struct crossmem_client {
    loans: Held<Loan<'static>>,
    calls: Held<Pending<'static>>,
    replies: Held<Reply<'static>>,
    client: Client,
}

/// Shared memory in which to build a message. Post it, call with it or cancel it.
#[repr(C)]
pub struct crossmem_loan {
    /// Aligned to 16 bytes, and not cleared.
    data: *mut c_void,
    /// Lower this to send less.
    len: usize,
    /// The library's own.
    token: u64,
}

/// A call in flight. Wait for its reply, or abandon it.
#[repr(C)]
pub struct crossmem_pending {
    /// The library's own.
    token: u64,
}

/// A reply, where the target wrote it. Release it.
#[repr(C)]
pub struct crossmem_reply {
    /// Aligned to 16 bytes.
    data: *const c_void,
    len: usize,
    /// The library's own.
    token: u64,
}

impl crossmem_client {
    #[inline(always)]
    fn loan(&'static self, size: Size, timeout_ms: i64) -> Result<Loan<'static>> {
        Ok(match Patience::of(timeout_ms) {
            Patience::Forever => self.client.loan(size)?,
            Patience::None => self.client.try_loan(size)?,
            Patience::For(limit) => self.client.loan_timeout(size, limit)?,
        })
    }

    /// Gives the guard of a loan, cut to the length that C wants sent.
    #[inline(always)]
    fn take_loan(&self, loan: Option<&crossmem_loan>) -> Result<Loan<'static>> {
        let &crossmem_loan { len, token, .. } = required(loan, "loan")?;
        self.loans.take_if(token, |loan| if len == loan.len() { Ok(()) } else { cut(loan, len) })
    }

    #[inline(always)]
    fn keep_reply(&self, reply: Reply<'static>) -> crossmem_reply {
        let (data, len) = (reply.as_ptr().cast(), reply.len());
        crossmem_reply { data, len, token: self.replies.keep(reply) }
    }
}

#[cold]
fn cut(loan: &mut Loan<'_>, len: usize) -> Result {
    if len > loan.len() {
        let loaned = loan.len();
        Err(Failure::invalid(format_args!("len is {len}, but only {loaned} bytes were loaned")))?;
    }
    loan.truncate(len);
    Ok(())
}

/// Connects to target `id`. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_connect(
    id: u32,
    options: *const crossmem_client_options,
    client: Option<&mut MaybeUninit<Box<crossmem_client>>>,
) -> c_int {
    give(client, || {
        // SAFETY: the header asks this of C.
        let client = unsafe { options::for_client(id, options) }?.connect()?;
        let (loans, calls, replies) = Default::default();
        Ok(Box::new(crossmem_client { loans, calls, replies, client }))
    })
}

/// Disconnects, and sets `*client` to null. What has been sent is still delivered. It is
/// refused while a loan, a call or a reply is unfinished.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_close(
    client: Option<&mut Option<Box<crossmem_client>>>,
) -> c_int {
    close(client, |client| client.loans.count() + client.calls.count() + client.replies.count())
}

/// Sends a copy of `data`, and waits for the reply. That may be as long as the request, or 160
/// bytes if that is more. A call that gives `CROSSMEM_TIMED_OUT` is still delivered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_call(
    client: Option<&'static crossmem_client>,
    data: *const c_void,
    len: usize,
    timeout_ms: i64,
    reply: Option<&mut MaybeUninit<crossmem_reply>>,
) -> c_int {
    give(reply, || {
        let client = required(client, "client")?;
        // SAFETY: the header asks this of C.
        let request = unsafe { bytes(data, len) }?;
        Ok(client.keep_reply(match Patience::of(timeout_ms) {
            Patience::Forever => client.client.call(request)?,
            limited => client.client.call_timeout(request, limited.limit())?,
        }))
    })
}

/// Posts a copy of `data`. It gives response 151 or 255 if there is no room in time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_post(
    client: Option<&'static crossmem_client>,
    data: *const c_void,
    len: usize,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let message = unsafe { bytes(data, len) }?;
        let mut loan = required(client, "client")?.loan(len.into(), timeout_ms)?;
        loan.copy_from_slice(message);
        Ok(loan.post()?)
    })
}

/// Borrows `len` bytes in which to build a message. It gives response 151 or 255 if there is no
/// room in time. A reply may have `len`, `reply_capacity` or 160 bytes, whichever is most.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_loan(
    client: Option<&'static crossmem_client>,
    len: usize,
    reply_capacity: usize,
    timeout_ms: i64,
    loan: Option<&mut MaybeUninit<crossmem_loan>>,
) -> c_int {
    give(loan, || {
        let client = required(client, "client")?;
        let mut loan = client.loan(Size::new(len).with_reply(reply_capacity), timeout_ms)?;
        Ok(crossmem_loan { data: loan.as_mut_ptr().cast(), len, token: client.loans.keep(loan) })
    })
}

/// Sends a loan one way.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_post(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
) -> c_int {
    run(|| Ok(required(client, "client")?.take_loan(loan)?.post()?))
}

/// Sends a loan as a call, without waiting for the reply.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_call(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
    pending: Option<&mut MaybeUninit<crossmem_pending>>,
) -> c_int {
    give(pending, || {
        let client = required(client, "client")?;
        Ok(crossmem_pending { token: client.calls.keep(client.take_loan(loan)?.call()?) })
    })
}

/// Gives a loan back unsent.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_cancel(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
) -> c_int {
    run(|| required(client, "client")?.loans.take(required(loan, "loan")?.token).map(drop))
}

/// Waits for a call's reply. After `CROSSMEM_TIMED_OUT` the call is still in flight.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_pending_wait(
    client: Option<&crossmem_client>,
    pending: Option<&crossmem_pending>,
    timeout_ms: i64,
    reply: Option<&mut MaybeUninit<crossmem_reply>>,
) -> c_int {
    give(reply, || {
        let (client, token) = (required(client, "client")?, required(pending, "call")?.token);
        let answer = match Patience::of(timeout_ms) {
            Patience::Forever => return Ok(client.keep_reply(client.calls.take(token)?.wait()?)),
            Patience::None => {
                client.calls.with(token, Pending::try_wait)?.and_then(|r| r.ok_or(Error::TimedOut))
            }
            Patience::For(limit) => client.calls.with(token, |call| call.wait_timeout(limit))?,
        };
        if !matches!(answer, Err(Error::TimedOut)) {
            drop(client.calls.take(token)?);
        }
        Ok(client.keep_reply(answer?))
    })
}

/// Gives up on a call's reply. The call is still delivered.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_pending_abandon(
    client: Option<&crossmem_client>,
    pending: Option<&crossmem_pending>,
) -> c_int {
    run(|| required(client, "client")?.calls.take(required(pending, "call")?.token).map(drop))
}

/// Gives a reply's memory back. It gives response 254 if the reply was kept for too long.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_release(
    client: Option<&crossmem_client>,
    reply: Option<&crossmem_reply>,
) -> c_int {
    run(|| {
        let reply = required(client, "client")?.replies.take(required(reply, "reply")?.token)?;
        Ok(reply.release()?)
    })
}

/// Waits until the target has processed every post.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_flush(
    client: Option<&crossmem_client>,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        let client = &required(client, "client")?.client;
        Ok(match Patience::of(timeout_ms) {
            Patience::Forever => client.flush(),
            Patience::None => client.try_flush()?.then_some(()).ok_or(Error::TimedOut),
            Patience::For(limit) => client.flush_timeout(limit),
        }?)
    })
}

/// Gives the largest request or reply that the target allows (LU).
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_max_message(
    client: Option<&crossmem_client>,
    len: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    give(len, || Ok(required(client, "client")?.client.max_message()))
}

/// Gives the descriptor for poll or epoll. Do not read from it, or close it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_fd(
    client: Option<&crossmem_client>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> c_int {
    give(fd, || Ok(required(client, "client")?.client.as_raw_fd()))
}

/// Makes the descriptor readable once a call has its answer, the target has ended, or a try that
/// has failed is worth repeating. Try all that you wait for, arm, wait, and begin again.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_arm(client: Option<&crossmem_client>) -> c_int {
    run(|| Ok(required(client, "client")?.client.arm()?))
}
