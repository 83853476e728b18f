//! How a handle's objects become messages, and back.

use std::sync::Arc;

use crossmem::{Error, Kept};
use pyo3::exceptions::{PyException, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyDict, PyList};

use crate::content::{Content, Part, split};
use crate::errors::exception;
use crate::message_pack;
use crate::views::{Lasting, aligned_copy, view_within};

pub fn if_in_place(kept: Kept) -> Option<Lasting> {
    kept.is_in_place().then(|| Arc::new(kept) as _)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Bytes,
    MessagePack,
    Pickle {
        gives_views: bool,
        trusts_all: bool,
    },
    /// A pickle and the list of its buffers, for the process pool, which pickles in its own way.
    Parts,
}

impl Codec {
    pub fn choose(name: Option<&str>, gives_views: bool, trusts_all: bool) -> PyResult<Self> {
        let fault = match name {
            Some("pickle") => return Ok(Self::Pickle { gives_views, trusts_all }),
            None | Some("msgpack") if gives_views || trusts_all => {
                "views and trust_all are for codec=\"pickle\"".into()
            }
            Some("msgpack") => return Ok(Self::MessagePack),
            None => return Ok(Self::Bytes),
            Some(name) => format!("codec is {name:?}, but must be \"pickle\", \"msgpack\" or None"),
        };
        Err(PyValueError::new_err(fault))
    }

    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Bytes | Self::Parts => None,
            Self::MessagePack => Some("msgpack"),
            Self::Pickle { .. } => Some("pickle"),
        }
    }

    /// What the handle states.
    pub fn message_type(self, type_name: Option<&str>) -> PyResult<Option<String>> {
        match (self.name(), type_name) {
            (None, Some(_)) => Err(PyValueError::new_err("a type needs a codec")),
            (codec, _) => Ok(codec.map(|codec| format!("{codec} {}", type_name.unwrap_or("")))),
        }
    }

    pub fn is_own_only(self) -> bool {
        matches!(self, Self::Pickle { trusts_all: false, .. })
    }

    pub fn check_sender(self, uid: u32, is_remote: bool) -> PyResult<()> {
        let stranger = match is_remote {
            _ if !self.is_own_only() => return Ok(()),
            true => "another machine".into(),
            // SAFETY: geteuid takes no arguments.
            false if uid == unsafe { libc::geteuid() } => return Ok(()),
            false => format!("user {uid}"),
        };
        Err(exception(Error::NotPermitted(format!(
            "a pickle from {stranger} is refused; {ADVICE}"
        ))))
    }

    #[inline]
    pub fn encode(self, value: &Bound<'_, PyAny>) -> PyResult<Content> {
        crate::exit::guard_thread();
        match self {
            Self::Bytes => Part::of(value.clone()).map(Content::Buffer),
            Self::MessagePack => message_pack::encode(value).map(Content::Encoded),
            Self::Pickle { .. } => {
                static DUMPS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
                let py = value.py();
                let (buffers, options) = (PyList::empty(py), PyDict::new(py));
                options.set_item(
                    intern!(py, "buffer_callback"),
                    buffers.getattr(intern!(py, "append"))?,
                )?;
                frame(
                    DUMPS.import(py, "pickle", "dumps")?.call((value, 5), Some(&options))?,
                    buffers,
                )
            }
            Self::Parts => {
                let (pickle, buffers) = value.extract()?;
                frame(pickle, buffers)
            }
        }
    }

    /// `in_place` gives the same bytes to make views of, if they can stay.
    #[inline]
    pub fn decode<'py>(
        self,
        py: Python<'py>,
        message: &[u8],
        in_place: impl FnOnce() -> Option<Lasting>,
    ) -> PyResult<Bound<'py, PyAny>> {
        crate::exit::guard_thread();
        let gives_views = match self {
            Self::Bytes => return Ok(PyBytes::new(py, message).into_any()),
            Self::MessagePack => return message_pack::decode(py, message),
            Self::Pickle { gives_views, .. } => gives_views,
            Self::Parts => false,
        };
        let (pickle, places) = split(message)?;
        let lasting = (gives_views && !places.is_empty()).then(in_place).flatten();
        let buffers = places.into_iter().map(|place| match &lasting {
            Some(lasting) => view_within(py, Arc::clone(lasting), place),
            None => aligned_copy(py, &message[place], !gives_views),
        });
        let buffers = PyList::new(py, buffers.collect::<PyResult<Vec<_>>>()?)?;
        let pickle = PyBytes::new(py, &message[pickle]);
        match self {
            Self::Parts => Ok((pickle, buffers).into_pyobject(py)?.into_any()),
            _ => unpickle(pickle, buffers),
        }
    }

    /// For messages that will not stay.
    pub fn decode_copies<'py>(
        self,
        copies: Vec<Bound<'py, PyBytes>>,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let decode = |copy: Bound<'py, PyBytes>| match self {
            Self::Bytes => Ok(copy.into_any()),
            _ => self.decode(copy.py(), copy.as_bytes(), || None),
        };
        copies.into_iter().map(decode).collect()
    }
}

pub const ADVICE: &str =
    "unpickling runs code, so use codec=\"msgpack\", or give the receiver trust_all=True";

fn frame<'py>(mut pickle: Bound<'py, PyAny>, buffers: Bound<'py, PyList>) -> PyResult<Content> {
    if buffers.is_empty() {
        return Part::of(pickle).map(Content::Buffer);
    }
    let (py, mut parts, mut has_read_only) = (pickle.py(), Vec::new(), false);
    for buffer in buffers {
        let bytes = buffer.call_method0(intern!(py, "raw"))?;
        has_read_only |= bytes.getattr(intern!(py, "readonly"))?.is_truthy()?;
        parts.push(Part::of(bytes)?);
    }
    if has_read_only {
        pickle = py.import("crossmem._pickling")?.call_method1("made_writable", (pickle,))?;
    }
    parts.insert(0, Part::of(pickle)?);
    Ok(Content::Frame(parts))
}

fn unpickle<'py>(
    pickle: Bound<'py, PyBytes>,
    buffers: Bound<'py, PyList>,
) -> PyResult<Bound<'py, PyAny>> {
    static LOADS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let py = pickle.py();
    // Any text is a program for the oldest protocol.
    if !pickle.as_bytes().starts_with(b"\x80") {
        return Err(exception(Error::Codec("the message is not a pickle".into())));
    }
    let loads = LOADS.import(py, "pickle", "loads")?;
    let loaded = if buffers.is_empty() {
        loads.call1((pickle,))
    } else {
        let options = PyDict::new(py);
        options.set_item(intern!(py, "buffers"), buffers)?;
        loads.call((pickle,), Some(&options))
    };
    loaded.map_err(|error| match error.is_instance_of::<PyException>(py) {
        true => explain_failure(py, error).unwrap_or_else(|failure| failure),
        false => error,
    })
}

fn explain_failure(py: Python<'_>, error: PyErr) -> PyResult<PyErr> {
    let module = py.import("crossmem._pickling")?;
    module.call_method1("explain", (error.into_value(py),)).map(PyErr::from_value)
}
