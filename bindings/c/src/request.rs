//! A message on the target's side, and the reply to it.

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;

use crossmem::{Error, Peer, ReplyLoan, Request};

use crate::arguments::{Patience, bytes, message, required};
use crate::held::Held;
use crate::status::{Result, favour, give, give_in_place, put, run};
use crate::target::crossmem_target;

/// A call or a post, where its client wrote it. Reply to it, or release it. A faulty client can
/// change the bytes meanwhile, so copy whatever must stay as it was checked.
#[repr(C)]
pub struct crossmem_request {
    /// Aligned to 16 bytes.
    data: *const c_void,
    len: usize,
    /// The library's own.
    pub(crate) token: u64,
    /// Whether the client waits for a reply.
    is_call: bool,
}

/// Shared memory in which to build a reply. Send it, or cancel it.
#[repr(C)]
pub struct crossmem_reply_loan {
    /// Aligned to 16 bytes, and not cleared.
    data: *mut c_void,
    /// Fixed once it is loaned.
    len: usize,
    /// The library's own.
    token: u64,
}

/// The client that sent a message. Its process, user and group come from the kernel.
#[repr(C)]
pub struct crossmem_sender {
    /// A number for the connection, which the target never gives to another.
    connection: u64,
    /// 0 if the process is outside svcd's PID namespace.
    pid: u32,
    uid: u32,
    gid: u32,
    /// Whether the user is the target's own or svcd's. Take orders from nobody else.
    may_operate: bool,
}

/// The name that a client gave itself.
#[repr(C)]
pub struct crossmem_job {
    /// A C string in UTF-8, with no control characters.
    name: [c_char; 128],
}

impl crossmem_request {
    #[inline(always)]
    fn keep(request: Request<'static>, held: &Held<Request<'static>>) -> Self {
        let (data, len, is_call) = (request.as_ptr().cast(), request.len(), request.is_call());
        Self { data, len, token: held.keep(request), is_call }
    }
}

/// Waits for the next call or post.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_target_receive(
    target: Option<&'static crossmem_target>,
    timeout_ms: i64,
    request: Option<&mut MaybeUninit<crossmem_request>>,
) -> c_int {
    give_in_place(request, |result| {
        let crossmem_target { target, requests, .. } = required(target, "target")?;
        favour(
            timeout_ms < 0,
            #[inline(always)]
            move || {
                let request = match Patience::of(timeout_ms) {
                    Patience::Forever => target.receive()?,
                    Patience::None => target.try_receive()?.ok_or(Error::TimedOut)?,
                    Patience::For(limit) => target.receive_timeout(limit)?,
                };
                put(result, crossmem_request::keep(request, requests))
            },
        )
    })
}

/// Handles one message for `crossmem_target_serve`. It gives null, or a C string that says why it has
/// failed and that outlasts its return.
pub type crossmem_handler = Option<
    unsafe extern "C" fn(
        target: *mut crossmem_target,
        request: *const crossmem_request,
        context: *mut c_void,
    ) -> *const c_char,
>;

/// Gives each message to `handler`, and succeeds once the target is stopped. No client can end it.
/// A request that the handler has not finished is then released, or failed with the handler's text.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_target_serve(
    target: Option<&'static crossmem_target>,
    handler: crossmem_handler,
    context: *mut c_void,
) -> c_int {
    run(|| {
        let (own, handler) = (required(target, "target")?, required(handler, "handler")?);
        loop {
            let request = match own.target.receive() {
                Err(Error::Stopped) => return Ok(()),
                request => crossmem_request::keep(request?, &own.requests),
            };
            // SAFETY: the header asks this of C. No function of ours writes through the handle's pointer.
            let why = unsafe { handler(std::ptr::from_ref(own).cast_mut(), &request, context) };
            if own.requests.has(request.token) && why.is_null() {
                own.requests.discard(request.token)?;
            } else if own.requests.has(request.token) {
                // SAFETY: the header asks this of C.
                unsafe { crossmem_request_fail(target, Some(&request), why) };
            }
        }
    })
}

#[inline(always)]
fn if_post(request: &Request<'_>) -> Option<&'static str> {
    (!request.is_call()).then_some("a post takes no reply; release it")
}

pub(crate) fn inspect<T>(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    look: fn(&Request<'static>) -> T,
) -> Result<T> {
    let token = required(request, "request")?.token;
    required(target, "target")?.requests.with(token, |request| look(request))
}

pub(crate) fn peer(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
) -> Result<Peer> {
    inspect(target, request, Request::sender)
}

/// Replies to a call with a copy of `data`. If the client has no room for it, both sides get
/// response 53.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_request_reply(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    data: *const c_void,
    len: usize,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let reply = unsafe { bytes(data, len) }?;
        let (target, token) = (required(target, "target")?, required(request, "request")?.token);
        target.requests.finish(
            token,
            if_post,
            #[inline(always)]
            move |call| Ok(call.reply(reply)?),
        )
    })
}

/// Turns a call into a loan of `len` bytes for its reply. It never waits, and fails as
/// `crossmem_request_reply` does. The request's bytes last until the loan is finished.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_loan_reply(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    len: usize,
    loan: Option<&mut MaybeUninit<crossmem_reply_loan>>,
) -> c_int {
    give_in_place(loan, |result| {
        let (target, token) = (required(target, "target")?, required(request, "request")?.token);
        target.requests.finish(
            token,
            if_post,
            #[inline(always)]
            move |call| {
                let mut loan = call.loan_reply(len)?;
                let data = loan.as_mut_ptr().cast();
                put(result, crossmem_reply_loan { data, len, token: target.reply_loans.keep(loan) })
            },
        )
    })
}

/// Sends a reply. This succeeds even if the client has gone.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_loan_send(
    target: Option<&crossmem_target>,
    loan: Option<&crossmem_reply_loan>,
) -> c_int {
    run(|| {
        let &crossmem_reply_loan { len, token, .. } = required(loan, "reply loan")?;
        let objection = move |loan: &ReplyLoan<'_>| {
            (len != loan.len()).then_some("a reply loan's len cannot be changed")
        };
        required(target, "target")?.reply_loans.finish(
            token,
            objection,
            #[inline(always)]
            |loan| Ok(loan.send()?),
        )
    })
}

/// Gives the client response 22 instead of the reply.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_loan_cancel(
    target: Option<&crossmem_target>,
    loan: Option<&crossmem_reply_loan>,
) -> c_int {
    run(|| required(target, "target")?.reply_loans.discard(required(loan, "reply loan")?.token))
}

/// Confirms that a post has been processed, or answers a call with response 22.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_release(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
) -> c_int {
    run(|| required(target, "target")?.requests.discard(required(request, "request")?.token))
}

/// Finishes a message that could not be handled. A caller gets response 22, with up to 4096 bytes
/// of `why` in its error. For a post they go to standard error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_request_fail(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    why: *const c_char,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let (why, token) = (unsafe { message(why) }?, required(request, "request")?.token);
        required(target, "target")?.requests.finish(
            token,
            |_| None,
            |request| Ok(request.fail(&why)?),
        )
    })
}

/// Says whether a call's caller has given up or gone, so that an overloaded target can skip it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_is_abandoned(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    is_abandoned: Option<&mut MaybeUninit<bool>>,
) -> c_int {
    give(is_abandoned, || inspect(target, request, Request::is_abandoned))
}

/// Gives the longest reply that the client has room for. 0 for a post.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_reply_capacity(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    len: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    give(len, || inspect(target, request, Request::reply_capacity))
}

/// Says who sent a request.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_sender(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    sender: Option<&mut MaybeUninit<crossmem_sender>>,
) -> c_int {
    give(sender, || {
        let peer = peer(target, request)?;
        Ok(crossmem_sender {
            connection: peer.connection(),
            pid: peer.pid(),
            uid: peer.uid(),
            gid: peer.gid(),
            may_operate: peer.may_operate(),
        })
    })
}

/// Gives the job name of a request's sender. Unlike the rest, this allocates.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_job(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    job: Option<&mut MaybeUninit<crossmem_job>>,
) -> c_int {
    give(job, || {
        let mut job = crossmem_job { name: [0; _] };
        let [room @ .., _terminator] = &mut job.name;
        for (place, byte) in room.iter_mut().zip(peer(target, request)?.job().bytes()) {
            *place = byte as c_char;
        }
        Ok(job)
    })
}
