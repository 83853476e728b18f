//! Checks and conversions of what C passes in.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::time::Duration;

use crossmem::Address;

use crate::status::{Failure, Result, run};

/// As a timeout: wait for as long as it takes. Any negative timeout does the same.
pub const CROSSMEM_FOREVER: i64 = -1;
/// As a timeout: only try.
pub const CROSSMEM_NO_WAIT: i64 = 0;

/// The three forms of a wait.
pub(crate) enum Patience {
    Forever,
    None,
    For(Duration),
}

impl Patience {
    #[inline(always)]
    pub fn of(timeout_ms: i64) -> Self {
        match timeout_ms {
            ..=CROSSMEM_FOREVER => Self::Forever,
            CROSSMEM_NO_WAIT => Self::None,
            _ => Self::For(Duration::from_millis(timeout_ms as u64)),
        }
    }

    /// For a wait that has only the form with a timeout.
    pub fn limit(self) -> Duration {
        // Longer than any process lives, and yet no clock overflows when it is added.
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        match self {
            Self::Forever => CENTURY,
            Self::None => Duration::ZERO,
            Self::For(limit) => limit.min(CENTURY),
        }
    }
}

#[inline(always)]
pub(crate) fn required<T>(pointer: Option<T>, name: &'static str) -> Result<T> {
    pointer.ok_or_else(|| null(name))
}

#[cold]
#[inline(never)]
fn null(name: &str) -> Failure {
    Failure::invalid(format_args!("the {name} is null"))
}

/// C would cut a number that is too large for a narrow parameter without a word.
pub(crate) fn narrow<T: TryFrom<u32>>(number: u32, name: &str, max: u32) -> Result<T> {
    T::try_from(number).ok().filter(|_| number <= max).ok_or_else(|| {
        Failure::invalid(format_args!("{name} is {number}, but must be at most {max}"))
    })
}

pub(crate) fn id(number: u32) -> Result<u16> {
    narrow(number, "the ID", u16::MAX.into())
}

/// # Safety
///
/// `data` is null, or points to `len` bytes that stay as they are for `'a`.
#[inline(always)]
pub(crate) unsafe fn bytes<'a>(data: *const c_void, len: usize) -> Result<&'a [u8]> {
    if len == 0 {
        Ok(&[])
    } else if data.is_null() {
        Err(null("data"))
    } else if isize::try_from(len).is_err() {
        Err(Failure::invalid("the length is negative, or larger than any object"))
    } else {
        // SAFETY: the caller's promise.
        Ok(unsafe { std::slice::from_raw_parts(data.cast(), len) })
    }
}

/// # Safety
///
/// `text` is null, or points to a C string that stays as it is for `'a`.
pub(crate) unsafe fn string<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}

/// # Safety
///
/// As for [`string`].
pub(crate) unsafe fn name(name: *const c_char) -> Result<Address> {
    // SAFETY: the caller's promise.
    unsafe { topic(name) }.map(|name| Address::Name(name.into()))
}

/// # Safety
///
/// As for [`string`].
pub(crate) unsafe fn topic<'a>(name: *const c_char) -> Result<&'a str> {
    // SAFETY: the caller's promise.
    let name = required(unsafe { string(name) }, "name")?.to_str();
    name.map_err(|_| Failure::invalid("the name is not UTF-8"))
}

/// # Safety
///
/// As for [`string`].
pub(crate) unsafe fn message(text: *const c_char) -> Result<String> {
    // SAFETY: the caller's promise.
    Ok(required(unsafe { string(text) }, "message")?.to_string_lossy().into())
}

/// Frees a handle and clears C's pointer to it, unless it still has messages out.
pub(crate) fn close<T>(handle: Option<&mut Option<Box<T>>>, held: fn(&T) -> usize) -> c_int {
    run(|| {
        let handle = required(handle, "pointer to the handle")?;
        match handle.as_deref().map_or(0, held) {
            0 => drop(handle.take()),
            count => Err(Failure::invalid(format_args!(
                "the handle still has messages out ({count}); finish them before closing it"
            )))?,
        }
        Ok(())
    })
}
