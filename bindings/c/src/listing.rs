//! Listing the targets and the topics, and waiting for a target.

use std::ffi::{CStr, CString, c_char, c_int, c_void};

use crate::arguments::{self, Patience, required};
use crate::options::{self, crossmem_client_options};
use crate::status::run;

/// A target, as it stood when it was listed. Later releases may add fields at the end.
#[repr(C)]
pub struct crossmem_target_info {
    /// Null if it has an ID.
    name: *const c_char,
    /// 0 if it has a name.
    id: u32,
    nucid: u32,
    pid: u32,
    clients: u32,
    /// Whether others can share its name.
    is_member: bool,
    /// Whether it has died and left its ID taken.
    is_stale: bool,
    /// Null if it states none.
    message_type: *const c_char,
}

/// Calls `each` for every target and member. What it is given lasts until it returns.
/// `options` may be null, and say only which svcd to ask.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_list_targets(
    options: *const crossmem_client_options,
    each: Option<extern "C" fn(target: *const crossmem_target_info, context: *mut c_void)>,
    context: *mut c_void,
) -> c_int {
    run(|| {
        let each = required(each, "function")?;
        // SAFETY: the header asks this of C.
        for target in unsafe { options::for_svcd(options) }?.targets()? {
            let (name, message_type) = (c_string(target.name()), c_string(target.message_type()));
            let info = crossmem_target_info {
                name: or_null(&name),
                id: target.id().into(),
                nucid: target.nucid().into(),
                pid: target.pid(),
                clients: target.clients(),
                is_member: target.is_member(),
                is_stale: target.is_stale(),
                message_type: or_null(&message_type),
            };
            each(&info, context);
        }
        Ok(())
    })
}

/// A topic, as it stood when it was listed. Later releases may add fields at the end.
#[repr(C)]
pub struct crossmem_topic_info {
    name: *const c_char,
    publishers: usize,
    subscribers: usize,
    messages: u64,
    /// The bytes of shared memory that it takes.
    memory: u64,
    /// Null if nobody states one.
    message_type: *const c_char,
}

/// Like `crossmem_list_targets`, for every topic that has a publisher or a subscriber.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_list_topics(
    options: *const crossmem_client_options,
    each: Option<extern "C" fn(topic: *const crossmem_topic_info, context: *mut c_void)>,
    context: *mut c_void,
) -> c_int {
    run(|| {
        let each = required(each, "function")?;
        // SAFETY: the header asks this of C.
        for topic in unsafe { options::for_svcd(options) }?.topics()? {
            let name = CString::new(topic.name()).unwrap_or_default();
            let message_type = c_string(topic.message_type());
            let info = crossmem_topic_info {
                name: name.as_ptr(),
                publishers: topic.publishers().count(),
                subscribers: topic.subscribers().count(),
                messages: topic.messages(),
                memory: topic.memory(),
                message_type: or_null(&message_type),
            };
            each(&info, context);
        }
        Ok(())
    })
}

/// Waits until a target has this name, and gives response 148 if none has in time.
/// `options` are as for `crossmem_list_targets`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_wait_for(
    name: *const c_char,
    options: *const crossmem_client_options,
    timeout_ms: i64,
) -> c_int {
    run(|| {
        // SAFETY: the header asks this of C.
        let (name, svc) = unsafe { (arguments::name(name)?, options::for_svcd(options)?) };
        Ok(svc.wait_for(name, Patience::of(timeout_ms).limit())?)
    })
}

fn c_string(text: Option<impl Into<Vec<u8>>>) -> Option<CString> {
    CString::new(text?).ok()
}

fn or_null(text: &Option<CString>) -> *const c_char {
    text.as_deref().map_or(std::ptr::null(), CStr::as_ptr)
}
