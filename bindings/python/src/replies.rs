//! `Replies`.

use std::sync::Arc;
use std::task::Poll;

use crossmem::{Kept, shared};
use pyo3::exceptions::PyStopAsyncIteration;
use pyo3::prelude::*;
use pyo3::types::{PyMemoryView, PyTuple};

use crate::blocking::{Deadline, look_briefly};
use crate::codec::Codec;
use crate::errors::OrRaise;
use crate::lender::Lender;
use crate::operation::Connection;
use crate::views::Payload;

/// The replies to one call, for `for` or `async for`. Closing or dropping it cancels the stream.
#[pyclass(frozen, module = "crossmem")]
pub struct Replies {
    stream: Lender<(shared::Replies, Connection)>,
    timeout: Option<f64>,
    codec: Codec,
}

impl Replies {
    pub fn new(guard: shared::Replies, connection: Connection, timeout: Option<f64>) -> Self {
        Self {
            codec: connection.codec,
            stream: Lender::new((guard, connection), "the stream is already being waited for"),
            timeout,
        }
    }

    fn decode<'py>(&self, py: Python<'py>, item: Kept) -> PyResult<Bound<'py, PyAny>> {
        if !item.is_in_place() {
            return self.codec.decode(py, &item, || None);
        }
        let item = Arc::new(item);
        self.codec.decode(py, &item, || Some(Arc::clone(&item) as _))
    }

    fn next(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Option<Kept>> {
        if self.stream.is_closed() {
            return Ok(None);
        }
        let (deadline, mut wait) = (Deadline::after(timeout)?, self.stream.lend()?);
        let replies = &mut wait.guard().0;
        let look = || {
            replies
                .try_next()
                .map(|next| if let Poll::Ready(item) = next { Some(item) } else { None })
        };
        let item = match look_briefly(look)? {
            Some(item) => item,
            None => deadline.wait(py, |slice| match self.stream.is_closed() {
                true => Ok(None),
                false => replies.next_timeout(slice),
            })?,
        };
        if item.is_none() {
            drop(wait.finish());
        }
        Ok(item)
    }
}

#[pymethods]
impl Replies {
    fn __iter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.next(py, self.timeout)?.map(|item| self.decode(py, item)).transpose()
    }

    /// Waits for the next reply, and gives a read-only view of it that lasts, or None at the end.
    #[pyo3(signature = (*, timeout=None))]
    fn receive<'py>(
        &self,
        py: Python<'py>,
        timeout: Option<f64>,
    ) -> PyResult<Option<Bound<'py, PyMemoryView>>> {
        let view = |item: Kept| Payload::read_only(&[]).view_of(py, Arc::new(item));
        self.next(py, timeout)?.map(view).transpose()
    }

    fn __aiter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __anext__(this: Py<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        if this.get().stream.is_closed() {
            return Err(PyStopAsyncIteration::new_err(()));
        }
        let connection = Arc::clone(&this.get().stream.lend()?.guard().1);
        connection.coroutine(py, async move {
            let mut wait = this.get().stream.lend()?;
            let Some(item) = wait.guard().0.next_async().await.or_raise()? else {
                drop(wait.finish());
                return Err(PyStopAsyncIteration::new_err(()));
            };
            Python::attach(|py| this.get().decode(py, item).map(Bound::unbind))
        })
    }

    /// Cancels the stream, unless it has ended.
    fn close(&self) {
        self.stream.close();
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }
}
