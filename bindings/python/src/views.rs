//! Memoryviews of shared memory, and reading the buffers of Python objects.
//!
//! # Why no view outlives its memory
//!
//! 1. Every view is of a [`Window`], which owns a share of the message's guard. That of an elastic
//!    target's message owns its [`Kept`] bytes instead.
//! 2. A guard is sent only by [`reclaim`], which takes the last share.
//!
//! Counting buffer exports would not do: `numpy.ndarray(buffer=...)` gives its export back
//! at once, and keeps only a reference to the exporter.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use crossmem::Kept;
use pyo3::exceptions::{PyBufferError, PyMemoryError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};
use pyo3::{ffi, intern};

/// Bytes that stay where they are for as long as this lives.
pub type Lasting = Arc<dyn AsRef<[u8]> + Send + Sync>;

/// Of each buffer that travels beside a pickle.
pub const ALIGNMENT: usize = 64;

/// Where a payload lies.
#[derive(Clone, Copy)]
struct Extent {
    bytes: NonNull<[u8]>,
    is_writable: bool,
}

// SAFETY: it is only an address, in a mapping that belongs to the whole process.
unsafe impl Send for Extent {}
// SAFETY: as for `Send`.
unsafe impl Sync for Extent {}

/// Keeps a message's memory for as long as a view of it exists.
#[pyclass(frozen, module = "crossmem._native")]
struct Window {
    extent: Extent,
    _guard: Arc<dyn Send + Sync>,
}

#[pymethods]
impl Window {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let Extent { bytes, is_writable } = this.get().extent;
        let (start, len) = (bytes.as_ptr().cast(), bytes.len() as ffi::Py_ssize_t);
        // SAFETY: Python passes a view to fill. It takes a reference to this window,
        // which keeps the bytes (rule 1).
        let status = unsafe {
            ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, (!is_writable).into(), flags)
        };
        if status == 0 { Ok(()) } else { Err(PyErr::fetch(this.py())) }
    }
}

/// A message's bytes, and the memoryviews of them that have been handed out.
pub struct Payload {
    extent: Extent,
    views: Vec<Py<PyMemoryView>>,
    kept: Option<Arc<Kept>>,
}

impl Payload {
    pub fn read_only(bytes: &[u8]) -> Self {
        Self {
            extent: Extent { bytes: bytes.into(), is_writable: false },
            views: Vec::new(),
            kept: None,
        }
    }

    pub fn writable(bytes: &mut [u8]) -> Self {
        Self {
            extent: Extent { bytes: bytes.into(), is_writable: true },
            views: Vec::new(),
            kept: None,
        }
    }

    pub fn len(&self) -> usize {
        self.extent.bytes.len()
    }

    /// Whether `other` is a part of these bytes, and so comes from a view that shares the guard.
    pub fn contains(&self, other: &[u8]) -> bool {
        let start = self.extent.bytes.addr().get();
        let other = other.as_ptr_range();
        self.kept.is_none() && start <= other.start.addr() && other.end.addr() <= start + self.len()
    }

    /// # Safety
    ///
    /// The bytes must be those of `guard`, and stay valid until its last share is dropped.
    pub unsafe fn view<'py>(
        &mut self,
        py: Python<'py>,
        guard: Arc<dyn Send + Sync>,
    ) -> PyResult<Bound<'py, PyMemoryView>> {
        self.view_through(py, Window { extent: self.extent, _guard: guard })
    }

    /// The same bytes, which need no guard. `keep` is called only once.
    pub fn kept(&mut self, keep: impl FnOnce() -> Kept) -> Arc<Kept> {
        Arc::clone(self.kept.get_or_insert_with(|| Arc::new(keep())))
    }

    pub fn view_of<'py>(
        &mut self,
        py: Python<'py>,
        kept: Arc<Kept>,
    ) -> PyResult<Bound<'py, PyMemoryView>> {
        let extent = Extent { bytes: NonNull::from(&kept[..]), is_writable: false };
        self.view_through(py, Window { extent, _guard: kept })
    }

    fn view_through<'py>(
        &mut self,
        py: Python<'py>,
        window: Window,
    ) -> PyResult<Bound<'py, PyMemoryView>> {
        let window = Bound::new(py, window)?;
        let view = PyMemoryView::from(window.as_any())?;
        self.views.retain(|view| is_in_use(view.bind(py)));
        self.views.push(view.clone().unbind());
        Ok(view)
    }

    /// # Safety
    ///
    /// The guard of the bytes must stay alive while they are used.
    pub unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: the caller's promise.
        unsafe { self.extent.bytes.as_ref() }
    }

    /// Ends the views that were handed out. What was made from them is not affected.
    pub fn release_views(&mut self, py: Python<'_>) {
        self.kept = None;
        let views = self.views.drain(..).map(|view| view.into_bound(py));
        views.filter(is_in_use).for_each(|view| release(&view));
    }
}

fn is_in_use(view: &Bound<'_, PyMemoryView>) -> bool {
    // SAFETY: the object is alive, and this thread is attached.
    unsafe { ffi::Py_REFCNT(view.as_ptr()) > 1 }
}

pub fn release(view: &Bound<'_, PyMemoryView>) {
    // It refuses while it has exports, and so goes on keeping its window.
    let _ = view.call_method0(intern!(view.py(), "release"));
}

/// Takes a guard out of `slot` if no view shares it.
pub fn reclaim<G>(slot: &mut Option<Arc<G>>) -> PyResult<Option<G>> {
    slot.take().map(Arc::try_unwrap).transpose().map_err(|shared| {
        *slot = Some(shared);
        PyBufferError::new_err(
            "cannot send while an array or a slice still refers to the message's memory; \
             `del` it first, or work on a copy",
        )
    })
}

/// A read-only view of a part of bytes that last.
pub fn view_within(
    py: Python<'_>,
    all: Lasting,
    part: Range<usize>,
) -> PyResult<Bound<'_, PyMemoryView>> {
    let extent = Extent { bytes: NonNull::from(&(*all).as_ref()[part]), is_writable: false };
    PyMemoryView::from(Bound::new(py, Window { extent, _guard: Arc::new(all) })?.as_any())
}

/// A view of a copy that is its own, and starts on a cache line.
pub fn aligned_copy<'py>(
    py: Python<'py>,
    bytes: &[u8],
    is_writable: bool,
) -> PyResult<Bound<'py, PyMemoryView>> {
    let mut room = Vec::<u8>::new();
    room.try_reserve_exact(bytes.len() + ALIGNMENT).map_err(|_| PyMemoryError::new_err(()))?;
    let lead = room.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    room.resize(lead, 0);
    room.extend_from_slice(bytes);
    let extent = Extent { bytes: NonNull::from(&mut room[lead..]), is_writable };
    PyMemoryView::from(Bound::new(py, Window { extent, _guard: Arc::new(room) })?.as_any())
}

/// Lends `read` the bytes of any C-contiguous buffer that holds no pointers.
#[inline]
pub fn with_bytes<T>(
    object: &Bound<'_, PyAny>,
    read: impl FnOnce(&[u8]) -> PyResult<T>,
) -> PyResult<T> {
    struct Export<'a>(&'a mut ffi::Py_buffer);

    impl Drop for Export<'_> {
        fn drop(&mut self) {
            // SAFETY: it was filled by `PyObject_GetBuffer`, and this thread is attached.
            unsafe { ffi::PyBuffer_Release(self.0) };
        }
    }

    if let Ok(bytes) = object.cast_exact::<PyBytes>() {
        return read(bytes.as_bytes());
    }
    let mut view = MaybeUninit::uninit();
    // SAFETY: the object is alive, and there is room for the view.
    let mut get =
        |flags| match unsafe { ffi::PyObject_GetBuffer(object.as_ptr(), view.as_mut_ptr(), flags) }
        {
            0 => Ok(()),
            _ => Err(PyErr::fetch(object.py())),
        };
    let has_layout = get(ffi::PyBUF_ND | ffi::PyBUF_FORMAT).is_ok();
    if !has_layout {
        get(ffi::PyBUF_SIMPLE)?;
    }
    // SAFETY: the call has filled it.
    let export = Export(unsafe { view.assume_init_mut() });
    let layout = match export.0.format {
        _ if !has_layout => c"",
        format if format.is_null() => c"B",
        // SAFETY: it is a C string until the view is released.
        format => unsafe { CStr::from_ptr(format) },
    };
    let is_plain = match layout.to_bytes() {
        b"B" => export.0.itemsize == 1,
        [code] | [b'<' | b'>' | b'=', code] => b"?BbcdefHhIiLlQq".contains(code),
        _ => false,
    };
    if !is_plain {
        let module = object.py().import("crossmem._buffers")?;
        module.call_method1("refuse_pointers", (object, layout.to_string_lossy()))?;
    }
    let start = NonNull::new(export.0.buf.cast()).unwrap_or(NonNull::dangling());
    // SAFETY: a buffer with no strides is `len` contiguous bytes, which stay until it is released.
    read(unsafe { std::slice::from_raw_parts(start.as_ptr(), export.0.len as usize) })
}
