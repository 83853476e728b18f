//! The client, and its loans, calls in flight and replies.

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use crossmem::{Client, ClientOptions, Error, Loan, Pending, Reply, Size};

use crate::arguments::{self, Patience, bytes, close, required};
use crate::held::Held;
use crate::options::{self, crossmem_client_options};
use crate::status::{Result, favour, give, give_in_place, put, run};
use crate::stream_ends::Reading;

/// A connection to one target.
pub struct crossmem_client {
    loans: Held<Loan<'static>>,
    calls: Held<Pending<'static>>,
    replies: Held<Reply<'static>>,
    pub(crate) streams: Held<Box<Reading>>,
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
    pub(crate) fn loan(&'static self, size: Size, timeout_ms: i64) -> Result<Loan<'static>> {
        Ok(match Patience::of(timeout_ms) {
            Patience::Forever => self.client.loan(size)?,
            Patience::None => self.client.try_loan(size)?,
            Patience::For(limit) => self.client.loan_timeout(size, limit)?,
        })
    }

    /// Hands `send` the guard of a loan, cut to the length that C wants sent.
    #[inline(always)]
    pub(crate) fn send(
        &self,
        loan: Option<&crossmem_loan>,
        send: impl FnOnce(Loan<'static>) -> Result,
    ) -> Result {
        let &crossmem_loan { len, token, .. } = required(loan, "loan")?;
        let objection =
            move |loan: &Loan<'_>| (len > loan.len()).then_some("len is more than was loaned");
        self.loans.finish(
            token,
            objection,
            #[inline(always)]
            move |mut loan| {
                if len < loan.len() {
                    loan.truncate(len);
                }
                send(loan)
            },
        )
    }

    #[inline(never)]
    fn wait_briefly(&self, token: u64, patience: Patience) -> Result<crossmem_reply> {
        let answer = self.calls.with(token, |call| match patience {
            Patience::None => call.try_wait()?.ok_or(Error::TimedOut),
            _ => call.wait_timeout(patience.limit()),
        })?;
        if !matches!(answer, Err(Error::TimedOut)) {
            self.calls.discard(token)?;
        }
        Ok(self.keep_reply(answer?))
    }

    #[inline(always)]
    fn keep_reply(&self, reply: Reply<'static>) -> crossmem_reply {
        let (data, len) = (reply.as_ptr().cast(), reply.len());
        crossmem_reply { data, len, token: self.replies.keep(reply) }
    }
}

/// Connects to target `id`. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_connect(
    id: u32,
    options: *const crossmem_client_options,
    client: Option<&mut MaybeUninit<Box<crossmem_client>>>,
) -> c_int {
    // SAFETY: the header asks this of C.
    give(client, || connect(unsafe { options::for_client(&arguments::id(id)?.into(), options) }?))
}

/// Connects to the target with this name, or to all of its members. `options` may be null. By default
/// such a client starts svcd if need be, waits for its target, and reconnects by itself.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_connect_to(
    name: *const c_char,
    options: *const crossmem_client_options,
    client: Option<&mut MaybeUninit<Box<crossmem_client>>>,
) -> c_int {
    // SAFETY: the header asks this of C.
    give(client, || connect(unsafe { options::for_client(&arguments::name(name)?, options) }?))
}

fn connect(options: ClientOptions) -> Result<Box<crossmem_client>> {
    let (loans, calls, replies, streams) = Default::default();
    Ok(Box::new(crossmem_client { loans, calls, replies, streams, client: options.connect()? }))
}

/// Disconnects, and sets `*client` to null. What has been sent is still delivered. It is
/// refused while a loan, a call, a reply or a stream is unfinished.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_close(
    client: Option<&mut Option<Box<crossmem_client>>>,
) -> c_int {
    close(client, |client| {
        client.loans.count()
            + client.calls.count()
            + client.replies.count()
            + client.streams.count()
    })
}

/// Sends a copy of `data`, and waits for the reply. Unless the target is elastic, that may be as long
/// as the request, or 160 bytes if that is more. A call that gives `CROSSMEM_TIMED_OUT` is still delivered.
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
        let mut loan = required(client, "client")?.loan(Size::new(len).one_way(), timeout_ms)?;
        loan.copy_from_slice(message);
        Ok(loan.post()?)
    })
}

/// Borrows `len` bytes in which to build a message. It gives response 151 or 255 if there is no
/// room in time. A reply may have `len`, `reply_capacity` or 160 bytes, whichever is most.
/// With a `reply_capacity` of 0, that of an elastic target may have any size.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_loan(
    client: Option<&'static crossmem_client>,
    len: usize,
    reply_capacity: usize,
    timeout_ms: i64,
    loan: Option<&mut MaybeUninit<crossmem_loan>>,
) -> c_int {
    give_in_place(loan, |result| {
        let client = required(client, "client")?;
        favour(
            timeout_ms < 0,
            #[inline(always)]
            move || {
                let mut loan =
                    client.loan(Size::new(len).with_reply(reply_capacity), timeout_ms)?;
                let data = loan.as_mut_ptr().cast();
                put(result, crossmem_loan { data, len, token: client.loans.keep(loan) })
            },
        )
    })
}

/// Sends a loan one way.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_post(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
) -> c_int {
    run(|| {
        required(client, "client")?.send(
            loan,
            #[inline(always)]
            |loan| Ok(loan.post()?),
        )
    })
}

/// Sends a loan as a call, without waiting for the reply.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_call(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
    pending: Option<&mut MaybeUninit<crossmem_pending>>,
) -> c_int {
    give_in_place(pending, |result| {
        let client = required(client, "client")?;
        client.send(
            loan,
            #[inline(always)]
            move |loan| put(result, crossmem_pending { token: client.calls.keep(loan.call()?) }),
        )
    })
}

/// Gives a loan back unsent.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_cancel(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
) -> c_int {
    run(|| required(client, "client")?.loans.discard(required(loan, "loan")?.token))
}

/// Waits for a call's reply. After `CROSSMEM_TIMED_OUT` the call is still in flight.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_pending_wait(
    client: Option<&crossmem_client>,
    pending: Option<&crossmem_pending>,
    timeout_ms: i64,
    reply: Option<&mut MaybeUninit<crossmem_reply>>,
) -> c_int {
    give_in_place(reply, |result| {
        let (client, token) = (required(client, "client")?, required(pending, "call")?.token);
        match Patience::of(timeout_ms) {
            Patience::Forever => client.calls.finish(
                token,
                |_| None,
                #[inline(always)]
                move |call| put(result, client.keep_reply(call.wait()?)),
            ),
            limited => put(result, client.wait_briefly(token, limited)?),
        }
    })
}

/// Gives up on a call's reply. The call is still delivered.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_pending_abandon(
    client: Option<&crossmem_client>,
    pending: Option<&crossmem_pending>,
) -> c_int {
    run(|| required(client, "client")?.calls.discard(required(pending, "call")?.token))
}

/// Gives a reply's memory back. It gives response 254 if the reply was kept for too long.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_release(
    client: Option<&crossmem_client>,
    reply: Option<&crossmem_reply>,
) -> c_int {
    run(|| {
        let (client, token) = (required(client, "client")?, required(reply, "reply")?.token);
        client.replies.finish(
            token,
            |_| None,
            #[inline(always)]
            |reply| Ok(reply.release()?),
        )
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

/// Makes the descriptor readable once a call has its answer or an item, the target has ended, or a try that
/// has failed is worth repeating. Try all that you wait for, arm, wait, and begin again.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_client_arm(client: Option<&crossmem_client>) -> c_int {
    run(|| Ok(required(client, "client")?.client.arm()?))
}
