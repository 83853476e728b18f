//! A Rust future as something that `crossmem._asyncio` can await.

use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::{IntoPyObjectExt, intern};

use crate::codec::Codec;
use crate::errors::{OrRaise, closed};
use crate::lingering::Lingering;

pub type Connection = Arc<Driven<crossmem::shared::Client>>;
pub type Registration = Arc<Driven<crossmem::shared::Target>>;

/// A coroutine's result. `()` would become an empty tuple.
pub const NONE: Option<bool> = None;

/// A shared handle, with the driver that it gets when it is first awaited.
pub struct Driven<H> {
    pub handle: H,
    pub codec: Codec,
    /// `None` if the target is elastic, where no view holds its message.
    pub views: Option<Lingering>,
    make_driver: fn(&H) -> crossmem::Result<crossmem::shared::Driver>,
    driver: PyOnceLock<Py<Driver>>,
}

impl<H> Driven<H> {
    pub fn new(
        handle: H,
        codec: Codec,
        is_elastic: bool,
        make_driver: fn(&H) -> crossmem::Result<crossmem::shared::Driver>,
    ) -> Arc<Self> {
        let views = (!is_elastic).then(Lingering::default);
        Arc::new(Self { handle, codec, views, make_driver, driver: PyOnceLock::new() })
    }

    /// Makes a coroutine of one of this handle's futures.
    pub fn coroutine<'py, T: for<'a> IntoPyObject<'a>>(
        &self,
        py: Python<'py>,
        future: impl Future<Output = PyResult<T>> + Send + 'static,
    ) -> PyResult<Bound<'py, PyAny>> {
        let make_driver = || {
            Py::new(py, Driver((self.make_driver)(&self.handle).or_raise()?, self.views.clone()))
        };
        let driver = self.driver.get_or_try_init(py, make_driver)?;
        let future = async {
            let output = future.await?;
            Python::attach(|py| output.into_py_any(py))
        };
        let operation =
            Operation { future: Mutex::new(Some(Box::pin(future))), task_waker: Arc::default() };
        asyncio_module(py)?.call_method1(intern!(py, "complete"), (operation, driver))
    }
}

/// `crossmem._asyncio`. A program that never awaits does not pay for importing asyncio.
pub fn asyncio_module(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    crate::exit::guard_thread();
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();
    Ok(MODULE.get_or_try_init(py, || py.import("crossmem._asyncio").map(Bound::unbind))?.bind(py))
}

/// Wakes a handle's operations. Call `dispatch` when the descriptor is readable.
#[pyclass(frozen, module = "crossmem._native")]
pub struct Driver(crossmem::shared::Driver, Option<Lingering>);

#[pymethods]
impl Driver {
    fn fileno(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    fn dispatch(&self) {
        self.0.dispatch();
    }

    /// Whether views hold any closed message of the handle.
    fn has_lingering_views(&self) -> bool {
        self.1.as_ref().is_some_and(Lingering::any)
    }

    fn warn_of_views(&self, py: Python<'_>) -> PyResult<()> {
        self.1.as_ref().map_or(Ok(()), |views| views.warn(py))
    }
}

type Work = Pin<Box<dyn Future<Output = PyResult<Py<PyAny>>> + Send>>;

/// One wait. It takes effect only in the `poll` that gives its result.
#[pyclass(frozen, module = "crossmem._native")]
pub struct Operation {
    /// Never locked while the future runs, as that can run Python code.
    future: Mutex<Option<Work>>,
    task_waker: Arc<TaskWaker>,
}

#[pymethods]
impl Operation {
    /// The result in a tuple, or None.
    fn poll(&self) -> PyResult<Option<(Py<PyAny>,)>> {
        crate::exit::guard_thread();
        let mut future = self.future.lock().take().ok_or_else(|| closed("operation"))?;
        self.task_waker.set(WakeState::Idle);
        let waker = Waker::from(Arc::clone(&self.task_waker));
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(Some((result?,)));
        }
        *self.future.lock() = Some(future);
        Ok(None)
    }

    /// Whether it has been woken since the last `poll`.
    fn is_woken(&self) -> bool {
        matches!(*self.task_waker.0.lock(), WakeState::Woken)
    }

    /// Has `callback` called once, on any thread, when it is or has been woken.
    fn on_wake(&self, callback: Py<PyAny>) {
        if let WakeState::Woken = self.task_waker.set(WakeState::Calls(callback)) {
            self.task_waker.wake_by_ref();
        }
    }

    /// Gives up the wait.
    fn close(&self) {
        self.task_waker.set(WakeState::Idle);
        let future = self.future.lock().take();
        drop(future);
    }
}

#[derive(Default)]
enum WakeState {
    #[default]
    Idle,
    Calls(Py<PyAny>),
    Woken,
}

#[derive(Default)]
struct TaskWaker(Mutex<WakeState>);

impl TaskWaker {
    fn set(&self, state: WakeState) -> WakeState {
        std::mem::replace(&mut self.0.lock(), state)
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let WakeState::Calls(callback) = self.set(WakeState::Woken) {
            crate::exit::guard_thread();
            Python::try_attach(|py| {
                // A message that is freed while an exception unwinds can wake a task.
                let unwinding = PyErr::take(py);
                if let Err(error) = callback.into_bound(py).call0() {
                    error.write_unraisable(py, None);
                }
                unwinding.into_iter().for_each(|error| error.restore(py));
            });
        }
    }
}
