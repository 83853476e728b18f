//! `Svcd`, and the command.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::errors::OrRaise;
use crate::options;

/// The daemon, on a thread of this process until it is closed or collected.
#[pyclass(frozen, module = "crossmem")]
pub struct Svcd(Mutex<Option<crossmem_svcd::Svcd>>);

#[pymethods]
impl Svcd {
    #[new]
    #[pyo3(signature = (*, group=None, directory=None, svc=249))]
    fn new(
        py: Python<'_>,
        group: Option<&str>,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let svc = options::svc(directory, svc)?;
        let daemon = py.detach(|| match group {
            Some(group) => crossmem_svcd::Svcd::start_for_group(&svc, group),
            None => crossmem_svcd::Svcd::start(&svc),
        });
        Ok(Self(Mutex::new(Some(daemon.or_raise()?))))
    }

    /// Stops the daemon. Clients that are connected go on.
    fn close(&self, py: Python<'_>) {
        let daemon = self.0.lock().take();
        py.detach(|| drop(daemon));
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}

/// Names the program and arguments that start svcd on demand.
#[pyfunction]
pub fn bring_svcd(words: Vec<OsString>) {
    crossmem::bring_svcd(words);
}

/// Is the `crossmem` command, which `own_words` start again. Returns the exit status.
#[pyfunction]
pub fn run_command(py: Python<'_>, own_words: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| {
        let status = crossmem_tools::main_within(Some(own_words), arguments);
        // Only a Rust program's own exit does that.
        let _ = std::io::stdout().flush();
        status
    })
}
