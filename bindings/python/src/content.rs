//! A message that is about to be sent, and the frame in which a pickle travels with its buffers.
//!
//! ```text
//! | "XMP" | version | count: u32 | length: u64 | length | ... | pickle | buffer | buffer | ...
//! ```
//!
//! Numbers are little-endian, and each part starts at a multiple of 64. A pickle with no buffers has no frame.

use std::ops::Range;

use pyo3::exceptions::PyBufferError;
use pyo3::prelude::*;

use crate::errors::exception;
use crate::views::{ALIGNMENT, with_bytes};

const MAGIC: &[u8; 4] = b"XMP\x01";
/// A shorter message may itself lie at a multiple of only 16.
const LEAST_FRAME: usize = 1024;

/// A buffer, and its length when it was measured.
pub struct Part(Py<PyAny>, usize);

impl Part {
    #[inline]
    pub fn of(buffer: Bound<'_, PyAny>) -> PyResult<Self> {
        let len = with_bytes(&buffer, |bytes| Ok(bytes.len()))?;
        Ok(Self(buffer.unbind(), len))
    }

    #[inline]
    fn write(&self, py: Python<'_>, space: &mut [u8]) -> PyResult<()> {
        with_bytes(self.0.bind(py), |bytes| {
            if bytes.len() != space.len() {
                return Err(PyBufferError::new_err("the data was resized before it was sent"));
            }
            space.copy_from_slice(bytes);
            Ok(())
        })
    }
}

pub enum Content {
    Buffer(Part),
    Encoded(Vec<u8>),
    Frame(Vec<Part>),
}

impl Content {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Buffer(part) => part.1,
            Self::Encoded(bytes) => bytes.len(),
            Self::Frame(parts) => places(parts.iter().map(|part| part.1))
                .fold(LEAST_FRAME, |len, place| len.max(place.end)),
        }
    }

    /// `space` must have its length.
    #[inline]
    pub fn write(&self, py: Python<'_>, space: &mut [u8]) -> PyResult<()> {
        match self {
            Self::Buffer(part) => part.write(py, space)?,
            Self::Encoded(bytes) => space.copy_from_slice(bytes),
            Self::Frame(parts) => {
                let lens = || parts.iter().map(|part| part.1);
                let header = MAGIC.iter().copied().chain((parts.len() as u32).to_le_bytes());
                let header = header.chain(lens().flat_map(usize::to_le_bytes));
                space.iter_mut().zip(header).for_each(|(place, byte)| *place = byte);
                for (part, place) in parts.iter().zip(places(lens())) {
                    part.write(py, &mut space[place])?;
                }
            }
        }
        Ok(())
    }

    /// Like [`Self::write`], from a future or a wait.
    pub fn attach_and_write(&self, space: &mut [u8]) -> PyResult<()> {
        Python::attach(|py| self.write(py, space))
    }
}

fn places(lens: impl ExactSizeIterator<Item = usize>) -> impl Iterator<Item = Range<usize>> {
    let header_bytes = 8 * (1 + lens.len());
    lens.scan(header_bytes, |end, len| {
        let start = end.checked_next_multiple_of(ALIGNMENT).unwrap_or(usize::MAX);
        *end = start.saturating_add(len);
        Some(start..*end)
    })
}

/// Where the pickle lies in a message, and where each buffer does.
pub fn split(message: &[u8]) -> PyResult<(Range<usize>, Vec<Range<usize>>)> {
    let Some(rest) = message.strip_prefix(MAGIC) else { return Ok((0..message.len(), Vec::new())) };
    let read = || {
        let (count, rest) = rest.split_first_chunk()?;
        let lens = rest.as_chunks().0.get(..u32::from_le_bytes(*count) as usize)?;
        let mut places = places(lens.iter().copied().map(usize::from_le_bytes))
            .map(|place| (place.end <= message.len()).then_some(place));
        places.next()?.zip(places.collect())
    };
    read()
        .ok_or_else(|| exception(crossmem::Error::Codec("the pickle's frame is cut short".into())))
}
