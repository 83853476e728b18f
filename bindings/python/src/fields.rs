//! Building a log record from keyword arguments.

use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crossmem_engine::record::{Command, Field, Value};
use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};

use crate::views::with_bytes;

pub fn command(fields: Option<&Bound<'_, PyDict>>) -> PyResult<Command> {
    crate::exit::guard_thread();
    let mut command = Command::new();
    for (name, value) in fields.into_iter().flatten() {
        let field = name.cast::<PyString>()?.to_str()?.parse::<Field>();
        let field = field.map_err(|unknown| PyTypeError::new_err(unknown.to_string()))?;
        if !value.is_none() {
            set(&mut command, field, &value)
                .map_err(|error| name_field(value.py(), field, error))?;
        }
    }
    Ok(command)
}

fn set(command: &mut Command, field: Field, value: &Bound<'_, PyAny>) -> PyResult<()> {
    if let Ok(text) = value.cast::<PyString>() {
        return match text.to_str()? {
            "" => Ok(()),
            text => command.set_from_text(field, text).map(drop).map_err(invalid),
        };
    }
    // A field always has the same variant.
    let value = match command.as_record().get(field) {
        Value::Number(_) => Value::Number(value.extract()?),
        Value::Duration(_) => Value::Duration(duration(value)?),
        Value::Time(_) => Value::Time(time(value)?),
        Value::Date(_) => Value::Date(time(value)?),
        _ => {
            let store =
                |text: &[u8]| command.set(field, Value::Text(text)).map(drop).map_err(invalid);
            return with_bytes(value, store);
        }
    };
    command.set(field, value).map(drop).map_err(invalid)
}

/// From seconds or a `timedelta`.
fn duration(value: &Bound<'_, PyAny>) -> PyResult<Duration> {
    match value.extract() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).map_err(invalid),
        Err(_) => value.extract(),
    }
}

/// From Unix time or a `datetime` with a time zone.
fn time(value: &Bound<'_, PyAny>) -> PyResult<SystemTime> {
    if value.extract::<f64>().is_err() {
        return value.extract();
    }
    UNIX_EPOCH.checked_add(duration(value)?).ok_or_else(|| invalid("is too far in the future"))
}

fn invalid(cause: impl Display) -> PyErr {
    PyValueError::new_err(cause.to_string())
}

#[cold]
fn name_field(py: Python<'_>, field: Field, error: PyErr) -> PyErr {
    let mut message = error.value(py).to_string();
    if !message.starts_with(field.name()) {
        message = format!("{field}: {message}");
    }
    if error.is_instance_of::<PyTypeError>(py) {
        PyTypeError::new_err(message)
    } else if error.is_instance_of::<PyValueError>(py)
        || error.is_instance_of::<PyOverflowError>(py)
    {
        invalid(message)
    } else {
        error
    }
}
