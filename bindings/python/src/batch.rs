//! Batches as lists of buffers.

use std::ops::DerefMut;

use crossmem::{Batch, BatchLoan, batch_len};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::codec::Codec;
use crate::content::Content;
use crate::options::optional_integer;

/// Messages that are about to be sent.
pub struct Messages {
    contents: Vec<Content>,
    /// What to loan for them.
    pub len: usize,
}

impl Messages {
    pub fn of(messages: &Bound<'_, PyAny>, codec: Codec) -> PyResult<Self> {
        crate::exit::guard_thread();
        if messages.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err(
                "a batch is an iterable of messages, not one message",
            ));
        }
        let contents = messages.try_iter()?.map(|message| codec.encode(&message?));
        let contents: Vec<_> = contents.collect::<PyResult<_>>()?;
        Ok(Self { len: batch_len(contents.iter().map(Content::len)), contents })
    }

    pub fn copy_into<L: DerefMut<Target = [u8]>>(
        &self,
        mut batch: BatchLoan<L>,
    ) -> PyResult<BatchLoan<L>> {
        Python::attach(|py| {
            self.contents.iter().try_for_each(|content| {
                content.write(py, batch.push(content.len()).expect("the loan was made for them"))
            })
        })?;
        Ok(batch)
    }
}

/// The limit that a caller has put on a batch.
pub fn most(most: Option<i64>) -> PyResult<usize> {
    match optional_integer("most", most)? {
        Some(0) => Err(PyValueError::new_err("most is 0, but a batch has at least one message")),
        most => Ok(most.unwrap_or(usize::MAX)),
    }
}

/// It runs no Python code, so a lock may be held.
pub fn copies<'py>(py: Python<'py>, batch: Batch<'_>) -> Vec<Bound<'py, PyBytes>> {
    batch.map(|message| PyBytes::new(py, message)).collect()
}
