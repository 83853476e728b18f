//! Reading the keyword options that several classes share.

use std::path::PathBuf;
use std::time::Duration;

use crossmem::{Address, Force, Svc, Wait};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyString;

/// Unlike PyO3's own conversion, its error names the parameter.
pub fn integer<T: TryFrom<i64>>(name: &str, value: i64) -> PyResult<T> {
    T::try_from(value).map_err(|_| PyValueError::new_err(format!("{name} cannot be {value}")))
}

pub fn optional_integer<T: TryFrom<i64>>(name: &str, value: Option<i64>) -> PyResult<Option<T>> {
    value.map(|value| integer(name, value)).transpose()
}

/// More seconds than a `Duration` holds are as good as for ever.
pub fn seconds(name: &str, value: f64) -> PyResult<Duration> {
    if value >= 0.0 {
        return Ok(Duration::try_from_secs_f64(value).unwrap_or(Duration::MAX));
    }
    Err(PyValueError::new_err(format!("{name} is {value}, but must be 0 or more seconds")))
}

pub fn address(id: &Bound<'_, PyAny>) -> PyResult<Address> {
    match id.cast::<PyString>() {
        Ok(name) => Ok(Address::Name(name.to_str()?.into())),
        Err(_) => integer("id", id.extract()?).map(Address::Id),
    }
}

/// As Python would write it.
pub fn shown(address: &Address) -> String {
    address.name().map_or_else(|| address.to_string(), |name| format!("{name:?}"))
}

pub fn svc(directory: Option<PathBuf>, number: i64) -> PyResult<Svc> {
    crate::exit::guard_thread();
    Ok(directory.map_or_else(Svc::default, Svc::new).with_number(integer("svc", number)?))
}

pub fn wait(word: &str) -> PyResult<Wait> {
    choose(
        "wait",
        word,
        [("adaptive", Wait::Adaptive), ("spin", Wait::Spin), ("sleep", Wait::Sleep)],
    )
}

pub fn force(word: &str) -> PyResult<Force> {
    choose("force", word, [("no", Force::No), ("stale", Force::Stale), ("yes", Force::Yes)])
}

fn choose<T: Copy>(name: &str, word: &str, choices: [(&str, T); 3]) -> PyResult<T> {
    let chosen = choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1);
    chosen.ok_or_else(|| {
        let words = choices.map(|choice| choice.0);
        PyValueError::new_err(format!("{name} is {word:?}, but must be one of {words:?}"))
    })
}
