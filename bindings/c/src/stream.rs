//! A call with many replies, at both ends.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use crossmem::{Error, Kept, Loan, Request};

use crate::arguments::{Patience, bytes, message, required};
use crate::client::{crossmem_client, crossmem_loan};
use crate::request::{crossmem_request, inspect};
use crate::status::{CROSSMEM_END_OF_STREAM, Failure, Result, give, give_in_place, put, run};
use crate::stream_ends::{Reading, Writing};
use crate::target::crossmem_target;

/// The replies to one call. Read it to its end, or cancel it.
#[repr(C)]
pub struct crossmem_stream {
    /// The library's own.
    token: u64,
}

/// One reply of a stream. It lasts until the stream is next read, or is cancelled.
#[repr(C)]
pub struct crossmem_item {
    /// Aligned to 16 bytes.
    data: *const c_void,
    len: usize,
}

/// Sends the replies to one call. Finish it or abort it, also after a send has failed.
#[repr(C)]
pub struct crossmem_reply_stream {
    /// The library's own.
    token: u64,
}

fn begin(client: &crossmem_client, loan: Loan<'static>) -> Result<crossmem_stream> {
    let reading = Box::new(Reading { replies: loan.stream()?, last: None });
    Ok(crossmem_stream { token: client.streams.keep(reading) })
}

/// Sends a copy of `data` to an elastic target, as a call that has many replies. It gives response
/// 151 or 255 if there is no room in time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_stream(
    client: Option<&'static crossmem_client>,
    data: *const c_void,
    len: usize,
    timeout_ms: i64,
    stream: Option<&mut MaybeUninit<crossmem_stream>>,
) -> c_int {
    give(stream, || {
        // SAFETY: the header asks this of C.
        let (request, client) = (unsafe { bytes(data, len) }?, required(client, "client")?);
        let mut loan = client.loan(len.into(), timeout_ms)?;
        loan.copy_from_slice(request);
        begin(client, loan)
    })
}

/// Sends a loan to an elastic target, as a call that has many replies.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_loan_stream(
    client: Option<&crossmem_client>,
    loan: Option<&crossmem_loan>,
    stream: Option<&mut MaybeUninit<crossmem_stream>>,
) -> c_int {
    give_in_place(stream, |result| {
        let client = required(client, "client")?;
        client.send(loan, |loan| put(result, begin(client, loan)?))
    })
}

/// Waits for a stream's next item. After `CROSSMEM_TIMED_OUT` the stream goes on. Any other failure
/// finishes it, as `CROSSMEM_END_OF_STREAM` does.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_stream_next(
    client: Option<&crossmem_client>,
    stream: Option<&crossmem_stream>,
    timeout_ms: i64,
    item: Option<&mut MaybeUninit<crossmem_item>>,
) -> c_int {
    give(item, || {
        let (client, token) = (required(client, "client")?, required(stream, "stream")?.token);
        let next = client.streams.with(token, |reading| {
            reading.last = None;
            reading.last = reading.replies.next_timeout(Patience::of(timeout_ms).limit())?;
            let item = |kept: &Kept| crossmem_item { data: kept.as_ptr().cast(), len: kept.len() };
            Ok(reading.last.as_ref().map(item))
        })?;
        if !matches!(next, Ok(Some(_)) | Err(Error::TimedOut)) {
            client.streams.discard(token)?;
        }
        next?.ok_or_else(|| Failure::new(CROSSMEM_END_OF_STREAM, "the stream has ended"))
    })
}

/// Gives up on the rest of a stream. Its target gets `CROSSMEM_CANCELLED`.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_stream_cancel(
    client: Option<&crossmem_client>,
    stream: Option<&crossmem_stream>,
) -> c_int {
    run(|| required(client, "client")?.streams.discard(required(stream, "stream")?.token))
}

/// Says whether the client has asked for a stream. An ordinary reply makes a stream of one.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_is_stream(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    is_stream: Option<&mut MaybeUninit<bool>>,
) -> c_int {
    give(is_stream, || inspect(target, request, Request::is_stream))
}

/// Turns such a call into the stream of its replies. The request's bytes last until that ends.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_request_stream(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    stream: Option<&mut MaybeUninit<crossmem_reply_stream>>,
) -> c_int {
    give_in_place(stream, |result| {
        let (target, token) = (required(target, "target")?, required(request, "request")?.token);
        let objection = |request: &Request<'_>| {
            (!request.is_stream()).then_some("the client has not asked for a stream")
        };
        target.requests.finish(token, objection, |call| {
            let token = target.streams.keep(Writing { loan: None, stream: call.stream()? });
            put(result, crossmem_reply_stream { token })
        })
    })
}

fn write<T>(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
    act: impl FnOnce(&mut Writing) -> Result<T>,
) -> Result<T> {
    required(target, "target")?.streams.with(required(stream, "stream")?.token, act)?
}

/// Sends a copy of `data` as the next item. It gives `CROSSMEM_TIMED_OUT` if the caller makes no room
/// in time, and `CROSSMEM_CANCELLED` or response 254 once it takes no more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_reply_stream_send(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
    data: *const c_void,
    len: usize,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let item = unsafe { bytes(data, len) }?;
        write(target, stream, |writing| {
            writing.loan(len, timeout_ms)?.copy_from_slice(item);
            writing.commit()
        })
    })
}

/// Borrows `len` bytes in which to build the next item. It fails as a send does. The stream's next
/// step discards the item, unless that step is to commit it.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_stream_loan(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
    len: usize,
    timeout_ms: i64,
    data: Option<&mut MaybeUninit<*mut c_void>>,
) -> c_int {
    give(data, || {
        write(target, stream, |writing| Ok(writing.loan(len, timeout_ms)?.as_mut_ptr().cast()))
    })
}

/// Sends the item that was loaned.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_stream_commit(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
) -> c_int {
    run(|| write(target, stream, Writing::commit))
}

/// Ends a stream in success. It never waits.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_stream_finish(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
) -> c_int {
    run(|| {
        let token = required(stream, "stream")?.token;
        required(target, "target")?.streams.finish(
            token,
            |_| None,
            |writing| Ok(writing.stream.finish()?),
        )
    })
}

/// Ends a stream with response 22, which the caller gets after the items.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_reply_stream_abort(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
) -> c_int {
    run(|| required(target, "target")?.streams.discard(required(stream, "stream")?.token))
}

/// Like `crossmem_reply_stream_abort`, with `why` in the caller's error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_reply_stream_fail(
    target: Option<&crossmem_target>,
    stream: Option<&crossmem_reply_stream>,
    why: *const std::ffi::c_char,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let (why, token) = (unsafe { message(why) }?, required(stream, "stream")?.token);
        required(target, "target")?.streams.finish(
            token,
            |_| None,
            |writing| Ok(writing.stream.fail(&why)?),
        )
    })
}
