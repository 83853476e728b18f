//! Python's plain values as serde's, for the library's MessagePack codec.

use std::fmt;

use crossmem::typed::{Coded, MessagePack};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyMemoryView, PyString, PyTuple,
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::errors::OrRaise;
use crate::views::with_bytes;

pub fn encode(value: &Bound<'_, PyAny>) -> PyResult<Vec<u8>> {
    let value = Object(value.clone().unbind());
    let encode = || {
        let mut bytes = vec![0; Coded::<MessagePack>::encoded_len(&value)?];
        Coded::<MessagePack>::encode(&value, &mut bytes).map(|()| bytes)
    };
    encode().map_err(|error| match error {
        crossmem::Error::Codec(why) => PyTypeError::new_err(why),
        error => crate::errors::exception(error),
    })
}

pub fn decode<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
    Ok(<Object as Coded<MessagePack>>::decode(bytes).or_raise()?.0.into_bound(py))
}

struct Object(Py<PyAny>);

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Python::attach(|py| Nested(self.0.bind(py).clone(), 0).serialize(serializer))
    }
}

/// A value, and how many containers it lies in.
struct Nested<'py>(Bound<'py, PyAny>, usize);

impl Serialize for Nested<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Self(value, depth) = self;
        let (inner, failed) =
            (|item| Nested(item, depth + 1), <S::Error as ser::Error>::custom::<PyErr>);
        if *depth > MessagePack::MAX_DEPTH {
            Err(ser::Error::custom("it is nested more than 128 deep"))
        } else if let Ok(text) = value.cast::<PyString>() {
            to.serialize_str(text.to_str().map_err(failed)?)
        } else if let Ok(flag) = value.cast::<PyBool>() {
            to.serialize_bool(flag.is_true())
        } else if value.is_instance_of::<PyInt>() {
            match value.extract() {
                Ok(signed) => to.serialize_i64(signed),
                Err(_) => to.serialize_u64(value.extract().map_err(failed)?),
            }
        } else if let Ok(number) = value.cast::<PyFloat>() {
            to.serialize_f64(number.value())
        } else if value.is_none() {
            to.serialize_unit()
        } else if let Ok(dict) = value.cast::<PyDict>() {
            let pairs = Vec::from_iter(dict.iter().map(|(key, item)| (inner(key), inner(item))));
            to.collect_map(pairs)
        } else if let Ok(list) = value.cast::<PyList>() {
            to.collect_seq(list.iter().map(inner))
        } else if let Ok(tuple) = value.cast::<PyTuple>() {
            to.collect_seq(tuple.iter().map(inner))
        } else if value.is_instance_of::<PyBytes>()
            || value.is_instance_of::<PyByteArray>()
            || value.is_instance_of::<PyMemoryView>()
        {
            with_bytes(value, |bytes| Ok(to.serialize_bytes(bytes))).map_err(failed)?
        } else {
            let name = value.get_type().name().map_err(failed)?;
            Err(ser::Error::custom(format!(
                "msgpack has no {name}; use None, bool, int, float, str, bytes, list, tuple or dict"
            )))
        }
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Python::attach(|py| from.deserialize_any(Builder(py))).map(Self)
    }
}

struct Builder<'py>(Python<'py>);

macro_rules! visit {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Py<PyAny>, E> {
            value.into_py_any(self.0).map_err(E::custom)
        }
    )*};
}

impl<'de> de::Visitor<'de> for Builder<'_> {
    type Value = Py<PyAny>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that is no extension")
    }

    visit!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str, visit_bytes: &[u8]);

    fn visit_unit<E>(self) -> Result<Py<PyAny>, E> {
        Ok(self.0.None())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Py<PyAny>, A::Error> {
        let list = PyList::empty(self.0);
        while let Some(Object(item)) = items.next_element()? {
            list.append(item).map_err(de::Error::custom)?;
        }
        Ok(list.into_any().unbind())
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut pairs: A) -> Result<Py<PyAny>, A::Error> {
        let dict = PyDict::new(self.0);
        while let Some((Object(key), Object(item))) = pairs.next_entry()? {
            // A tuple was its sender's key.
            let key = key.into_bound(self.0);
            let key = key.cast::<PyList>().map_or(key.clone(), |list| list.to_tuple().into_any());
            dict.set_item(key, item).map_err(de::Error::custom)?;
        }
        Ok(dict.into_any().unbind())
    }
}
