//! Turning errors into the exceptions of `crossmem._errors`.

use crossmem::Error;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

/// Gives a result the exception for its error.
pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for crossmem::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(exception)
    }
}

impl<T> OrRaise<T> for crossmem_engine::Result<T> {
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| match error.is_invalid() {
            true => PyValueError::new_err(error.to_string()),
            false => plain(class_for(error.response()), error.to_string()),
        })
    }
}

#[cold]
pub fn exception(error: Error) -> PyErr {
    let (message, may_have_run) = (error.to_string(), error.may_have_run());
    match error {
        Error::Failed { message: text, .. } => instance("Failed", message, &[("message", text)]),
        Error::NotActive { .. } => {
            instance("NotActive", message, &[("may_have_run", may_have_run)])
        }
        Error::Invalid(_) => PyValueError::new_err(message),
        Error::System { cause, .. } => match cause.raw_os_error() {
            Some(errno) => PyOSError::new_err((errno, message)),
            None => PyOSError::new_err(message),
        },
        Error::ReplyTooLarge { len, .. } => {
            instance("ReplyTooLarge", message, &[("needed", len as u64)])
        }
        Error::Unconfirmed { posts, .. } => instance("Unconfirmed", message, &[("posts", posts)]),
        Error::IdInUse { pid, .. } => instance("IdInUse", message, &[("pid", pid)]),
        Error::Overtaken { missed, .. } => instance("Overtaken", message, &[("missed", missed)]),
        Error::TypeMismatch(_) => plain("TypeMismatch", message),
        Error::Codec(_) => plain("Undecodable", message),
        Error::Backlogged => plain("Backlogged", message),
        Error::HoldsTooMuch { .. } => plain("HoldsTooMuch", message),
        Error::ForcedOut => plain("ForcedOut", message),
        Error::Stopped => plain("Stopped", message),
        Error::TimedOut => plain("TimedOut", message),
        Error::Cancelled => plain("Cancelled", message),
        Error::Forked => plain("Forked", message),
        _ => plain(class_for(error.response()), message),
    }
}

/// Adds a likely cause to an exception's message.
#[cold]
pub fn explained(py: Python<'_>, error: PyErr, cause: &str) -> PyErr {
    let text = format!("{}; {cause}", error.value(py));
    error.value(py).setattr("args", (text,)).err().unwrap_or(error)
}

/// As Python's files do.
#[cold]
pub fn closed(what: &str) -> PyErr {
    PyValueError::new_err(format!("the {what} is closed"))
}

fn class_for(response: Option<u16>) -> &'static str {
    match response {
        Some(22) => "Rejected",
        Some(148) => "NotActive",
        Some(151) => "QueueFull",
        Some(152) => "TooLarge",
        Some(200) => "NotPermitted",
        Some(213) => "NoDaemon",
        Some(224) => "NoReply",
        Some(254) => "Expired",
        Some(255) => "BuffersFull",
        _ => "Error",
    }
}

fn plain(class: &str, message: String) -> PyErr {
    instance::<bool>(class, message, &[])
}

fn instance<T: Clone + for<'py> IntoPyObject<'py>>(
    class: &str,
    message: String,
    attributes: &[(&str, T)],
) -> PyErr {
    let build = |py: Python<'_>| {
        let instance = py.import("crossmem._errors")?.call_method1(class, (message,))?;
        attributes.iter().try_for_each(|(name, value)| instance.setattr(*name, value.clone()))?;
        Ok(PyErr::from_value(instance))
    };
    Python::attach(build).unwrap_or_else(|failure: PyErr| failure)
}
