//! The interpreter's end, while other threads are still at work.
//!
//! Before 3.14, CPython ends such a thread with `pthread_exit` when it next wants the GIL. If Rust has called the
//! Python code that it runs, be it a handler, a generator or a `__reduce__`, that unwinds Rust's frames and aborts
//! the process. So a thread that has been here waits for good instead, as all do from 3.14 on.

use std::ffi::{c_int, c_void};

use pyo3::prelude::*;

/// Room for the C library's record of a clean-up handler.
type Record = [usize; 4];

unsafe extern "C" {
    fn _pthread_cleanup_push(
        record: *mut Record,
        run: extern "C" fn(*mut c_void),
        with: *mut c_void,
    );
    fn _pthread_cleanup_pop(record: *mut Record, runs: c_int);
}

/// On the heap, where glibc takes it for that of the innermost frame, and so runs it before it unwinds any.
struct Handler(*mut Record);

impl Handler {
    fn install() -> Option<Self> {
        // SAFETY: the first two take no pointers, and the record lives until it is popped.
        unsafe {
            let is_main = libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid());
            (!is_main).then(|| {
                let record = Box::into_raw(Box::default());
                _pthread_cleanup_push(record, wait_if_finalizing, std::ptr::null_mut());
                Self(record)
            })
        }
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        // SAFETY: `install` has made and pushed it, and the thread has left all frames that pushed others.
        unsafe {
            _pthread_cleanup_pop(self.0, 0);
            drop(Box::from_raw(self.0));
        }
    }
}

extern "C" fn wait_if_finalizing(_: *mut c_void) {
    // SAFETY: any thread may ask at any time.
    while unsafe { pyo3::ffi::Py_IsInitialized() } == 0 {
        std::thread::park();
    }
}

/// Call before anything that may run Python code. It lasts for the thread's life.
#[inline]
pub fn guard_thread() {
    thread_local! {
        static HANDLER: Option<Handler> = Handler::install();
    }
    let _ = HANDLER.try_with(|_| ());
}

/// For `atexit`: no thread that keeps a target makes its entry stale.
#[pyfunction]
pub fn expect_exit(py: Python<'_>) {
    py.detach(crossmem::expect_exit);
}
