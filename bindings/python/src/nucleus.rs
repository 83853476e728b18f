//! `Nucleus` and `Counts`.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crossmem_engine::nucleus::{self as engine, Action, Event, Outcome};
use crossmem_engine::record::Command;
use parking_lot::ReentrantMutex;
use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};

use crate::blocking::{Deadline, SLICE};
use crate::errors::{OrRaise, closed, exception};
use crate::fork::Creator;
use crate::options::{self, integer};
use crate::worker::check_interruptions;
use crate::{fields, worker};

/// The longest that a flush keeps other threads from logging.
const FLUSH_TURN: Duration = Duration::from_millis(1);

thread_local! {
    /// Why this thread stopped waiting to log a record.
    static INTERRUPTION: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Logs commands of database `dbid` to a hub. Threads and tasks can share it.
///
/// It connects in the background, and again whenever the hub comes back.
#[pyclass(frozen, module = "crossmem")]
pub struct Nucleus {
    /// Re-entrant, so that a signal handler which runs during a wait cannot deadlock.
    engine: ReentrantMutex<RefCell<Option<engine::Nucleus>>>,
    is_closed: Arc<AtomicBool>,
    is_lossless: bool,
    creator: Creator,
}

impl Nucleus {
    /// Runs `step` once no other thread has the nucleus. `None` if `patience` runs out first.
    fn try_with<T>(
        &self,
        patience: Duration,
        step: impl FnOnce(&mut engine::Nucleus) -> T,
    ) -> Option<PyResult<T>> {
        let lock = self.engine.try_lock().or_else(|| self.engine.try_lock_for(patience))?;
        let Ok(mut engine) = lock.try_borrow_mut() else {
            return Some(Err(PyRuntimeError::new_err(
                "the nucleus was interrupted while it waits",
            )));
        };
        let outcome = engine.as_mut().filter(|_| !self.is_closed.load(Relaxed)).map(step);
        engine.take_if(|_| self.is_closed.load(Relaxed));
        Some(outcome.ok_or_else(|| closed("nucleus")))
    }

    /// Repeats `step` without the GIL until it gives something. Other threads can log in
    /// the pauses, which grow.
    fn wait<T: Send>(
        &self,
        py: Python<'_>,
        deadline: Deadline,
        step: impl Fn(&mut engine::Nucleus) -> Option<T> + Sync,
    ) -> PyResult<T> {
        self.creator.check()?;
        let mut pause = Duration::ZERO;
        loop {
            let outcome = py.detach(|| {
                std::thread::sleep(pause.min(deadline.next_slice()));
                self.try_with(deadline.next_slice(), &step)
            });
            match outcome.transpose()?.flatten() {
                Some(outcome) => return Ok(outcome),
                None if deadline.next_slice().is_zero() => {
                    return Err(exception(crossmem::Error::TimedOut));
                }
                None => check_interruptions(py)?,
            }
            pause = (2 * pause).clamp(FLUSH_TURN, SLICE);
        }
    }

    fn log_command(&self, py: Python<'_>, command: &Command) -> PyResult<Py<PyString>> {
        self.creator.check()?;
        let log = |engine: &mut engine::Nucleus| engine.log(command);
        let at_once = (!self.is_lossless).then(|| self.try_with(Duration::ZERO, log)).flatten();
        let outcome = match at_once {
            Some(outcome) => outcome?,
            None => self.wait(py, Deadline::after(None)?, |engine| Some(log(engine)))?,
        };
        let word = match outcome {
            Outcome::Logged => intern!(py, "logged"),
            Outcome::Filtered => intern!(py, "filtered"),
            Outcome::Stopped => intern!(py, "stopped"),
            _ => intern!(py, "dropped"),
        };
        INTERRUPTION.take().map_or_else(|| Ok(word.clone().unbind()), Err)
    }
}

/// What a lossless nucleus does about a record that is held up.
fn wait_unless_interrupted(event: &Event<'_>, is_closed: &AtomicBool) -> Action {
    let can_wait = match event {
        Event::Failed { response, .. } => *response != 152,
        other => matches!(other, Event::Stopped),
    };
    if !can_wait {
        return Action::Ignore;
    }
    let interruption = match Python::try_attach(check_interruptions) {
        Some(Err(interruption)) => interruption,
        Some(Ok(())) if !is_closed.load(Relaxed) => return Action::Wait,
        _ => closed("nucleus"),
    };
    INTERRUPTION.set(Some(interruption));
    Action::Ignore
}

#[pymethods]
impl Nucleus {
    #[new]
    #[pyo3(signature = (
        dbid, *, hub, lossless=false, nucid=0, job=None, wait="adaptive", filter=true,
        system_fields=true, max_buffer=5120, max_record=16384, directory=None, svc=249
    ))]
    #[expect(clippy::too_many_arguments, reason = "they are keyword options")]
    fn new(
        py: Python<'_>,
        dbid: i64,
        hub: i64,
        lossless: bool,
        nucid: i64,
        job: Option<String>,
        wait: &str,
        filter: bool,
        system_fields: bool,
        max_buffer: i64,
        max_record: i64,
        directory: Option<PathBuf>,
        svc: i64,
    ) -> PyResult<Self> {
        let is_closed = Arc::<AtomicBool>::default();
        let mut options = engine::Nucleus::options(integer("dbid", dbid)?)
            .hub(integer("hub", hub)?)
            .svc(&options::svc(directory, svc)?)
            .lossless(lossless)
            .nucid(integer("nucid", nucid)?)
            .wait(options::wait(wait)?)
            .filter(filter)
            .system_fields(system_fields)
            .max_buffer(integer("max_buffer", max_buffer)?)
            .max_record(integer("max_record", max_record)?);
        if let Some(job) = job {
            options = options.job(job);
        }
        if lossless {
            let is_closed = Arc::clone(&is_closed);
            options = options.exit(move |event| wait_unless_interrupted(event, &is_closed));
        }
        let engine = ReentrantMutex::new(Some(py.detach(|| options.start()).or_raise()?).into());
        Ok(Self { engine, is_closed, is_lossless: lossless, creator: Creator::here() })
    }

    /// Logs one command, such as `log(cmd="L3", file=12, adadura=0.00025)`.
    ///
    /// Only a lossless nucleus waits. If that is interrupted, the record counts as dropped.
    #[pyo3(signature = (**fields))]
    fn log(&self, py: Python<'_>, fields: Option<&Bound<'_, PyDict>>) -> PyResult<Py<PyString>> {
        self.log_command(py, &fields::command(fields)?)
    }

    /// Like `log`. A lossless nucleus does it on a worker thread.
    #[pyo3(signature = (**fields))]
    fn log_async<'py>(
        this: Py<Self>,
        py: Python<'py>,
        fields: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let command = fields::command(fields)?;
        worker::coroutine(py, this.get().is_lossless, move |py| {
            this.get().log_command(py, &command).map(Py::into_any)
        })
    }

    /// Waits until the hub has processed every record that was logged.
    #[pyo3(signature = (*, timeout=None))]
    fn flush(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<()> {
        let flush = |engine: &mut engine::Nucleus| {
            engine.flush(FLUSH_TURN).map(|is_done| is_done.then_some(())).transpose()
        };
        self.wait(py, Deadline::after(timeout)?, flush)?.or_raise()
    }

    /// Like `flush`, on a worker thread.
    fn flush_async(this: Py<Self>, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        worker::coroutine(py, true, move |py| this.get().flush(py, None).map(|()| py.None()))
    }

    /// What has become of the records so far.
    fn counts(&self, py: Python<'_>) -> PyResult<Counts> {
        let engine::Counts { logged, filtered, stopped, dropped, unconfirmed, .. } =
            self.wait(py, Deadline::after(None)?, |engine| Some(engine.counts()))?;
        Ok(Counts { logged, filtered, stopped, dropped, unconfirmed })
    }

    /// Frees the ID and ends its waits. What has been logged is still delivered.
    fn close(&self, py: Python<'_>) {
        self.is_closed.store(true, Relaxed);
        if self.creator.check().is_ok() {
            // If this is a signal handler, the wait that it interrupts drops the nucleus.
            py.detach(|| drop(self.engine.lock().try_borrow_mut().map(|mut own| own.take())));
        }
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}

/// What has become of a nucleus's records.
#[pyclass(frozen, get_all, module = "crossmem")]
#[derive(Debug)]
pub struct Counts {
    /// Sent to the hub.
    logged: u64,
    /// Wanted by no report.
    filtered: u64,
    /// Left out while an operator had stopped the nucleus.
    stopped: u64,
    /// Not sent, as the hub was absent, dead or full.
    dropped: u64,
    /// Sent to a hub that ended before it had confirmed them.
    unconfirmed: u64,
}

#[pymethods]
impl Counts {
    fn __repr__(&self) -> String {
        format!("<crossmem.{self:?}>")
    }
}
