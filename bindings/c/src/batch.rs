//! Sending and reading many messages at once.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::DerefMut;

use crossmem::{Batch, BatchLoan, Size, batch_len};

use crate::arguments::{bytes, required};
use crate::client::crossmem_client;
use crate::publisher::crossmem_publisher;
use crate::request::crossmem_request;
use crate::status::{Failure, Result, give, run};
use crate::subscriber::{crossmem_sample, crossmem_subscriber};
use crate::target::crossmem_target;

/// One message of a batch.
#[repr(C)]
pub struct crossmem_message {
    data: *const c_void,
    len: usize,
}

/// Posts copies of `count` messages at once, or none. Together they take one element, and must fit one
/// message, with 4 bytes each and padding to 16. It waits as `crossmem_client_post` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_client_post_batch(
    client: Option<&'static crossmem_client>,
    messages: *const crossmem_message,
    count: usize,
    timeout_ms: i64,
) -> c_int {
    let loan = |len| required(client, "client")?.loan(Size::new(len).one_way(), timeout_ms);
    // SAFETY: the header asks this of C.
    run(|| Ok(unsafe { fill(messages, count, |len| Ok(loan(len)?.into_batch())) }?.post()?))
}

/// Publishes copies of `count` messages at once, or none. It waits as `crossmem_publisher_publish` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_publisher_publish_batch(
    publisher: Option<&'static crossmem_publisher>,
    messages: *const crossmem_message,
    count: usize,
    timeout_ms: i64,
) -> c_int {
    let loan = |len| required(publisher, "publisher")?.loan(len, timeout_ms);
    // SAFETY: the header asks this of C.
    run(|| Ok(unsafe { fill(messages, count, |len| Ok(loan(len)?.into_batch())) }?.publish()?))
}

/// Lists a request, and the posts of its client that wait right behind it, in up to `capacity` `messages`.
/// It never waits. They last until the request is finished, which confirms them all. A call comes alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_request_batch(
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
    messages: *mut crossmem_message,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    give(count, || {
        // SAFETY: the header asks this of C.
        let (room, token) =
            (unsafe { room(messages, capacity) }?, required(request, "request")?.token);
        required(target, "target")?.requests.with(token, |first| list(first.batch(capacity), room))
    })
}

/// Lists the sample that was just received, and the messages of its publisher that wait right behind it,
/// in up to `capacity` `messages`. It never waits. They last until the sample is released.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_sample_batch(
    subscriber: Option<&crossmem_subscriber>,
    sample: Option<&crossmem_sample>,
    messages: *mut crossmem_message,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    give(count, || {
        // SAFETY: the header asks this of C.
        let (room, token) =
            (unsafe { room(messages, capacity) }?, required(sample, "sample")?.token);
        let crossmem_subscriber { samples, subscriber } = required(subscriber, "subscriber")?;
        samples.with(token, |first| list(subscriber.batch(first, capacity), room))
    })
}

/// # Safety
///
/// `messages` is null or points to `count` of them, and [`bytes`] may be called on each.
#[inline(always)]
unsafe fn fill<L: DerefMut<Target = [u8]>>(
    messages: *const crossmem_message,
    count: usize,
    loan: impl FnOnce(usize) -> Result<BatchLoan<L>>,
) -> Result<BatchLoan<L>> {
    // SAFETY: the caller's promise.
    let list =
        unsafe { bytes(messages.cast(), count.saturating_mul(size_of::<crossmem_message>())) }?;
    let first = if list.is_empty() { std::ptr::dangling() } else { messages };
    // SAFETY: the caller's promise, and the pointer and the length have been checked.
    let messages = unsafe { std::slice::from_raw_parts(first, count) };
    let mut batch = loan(batch_len(messages.iter().map(|message| message.len)))?;
    for &crossmem_message { data, len } in messages {
        // SAFETY: the caller's promise.
        let message = unsafe { bytes(data, len) }?;
        batch.push(len).expect("the loan was made for it").copy_from_slice(message);
    }
    Ok(batch)
}

/// # Safety
///
/// `messages` is null, or points to room for `capacity` of them.
#[inline(always)]
unsafe fn room<'a>(
    messages: *mut crossmem_message,
    capacity: usize,
) -> Result<&'a mut [MaybeUninit<crossmem_message>]> {
    if messages.is_null() || !(1..=u32::MAX as usize).contains(&capacity) {
        return Err(Failure::invalid("the messages are null, or the capacity is 0 or negative"));
    }
    // SAFETY: the caller's promise.
    Ok(unsafe { std::slice::from_raw_parts_mut(messages.cast(), capacity) })
}

#[inline(always)]
fn list(batch: Batch<'_>, room: &mut [MaybeUninit<crossmem_message>]) -> usize {
    let count = batch.len();
    for (place, message) in room.iter_mut().zip(batch) {
        place.write(crossmem_message { data: message.as_ptr().cast(), len: message.len() });
    }
    count
}
