//! The compact codec, between Rust programs.

use postcard::de_flavors::{Flavor, Slice};
use postcard::ser_flavors::Size;
use serde::{Deserialize, Serialize};

use super::codec::{Codec, Coded, undecodable, unencodable};
use crate::error::Result;

const STACK_BYTES: usize = 256 << 10;
/// postcard has no error of its own for it.
const TOO_DEEP: postcard::Error = postcard::Error::SerializeBufferFull;

/// Any serde type, in the [postcard](https://postcard.jamesmunns.com) format. It has no field names, so both ends
/// need the same definitions. A message fails if it is so deeply nested that decoding takes 256 KiB of stack.
#[derive(Debug)]
pub enum Postcard {}

impl Codec for Postcard {
    const NAME: &str = "postcard";
}

impl<'a, T: Serialize + Deserialize<'a>> Coded<'a, Postcard> for T {
    #[inline]
    fn encoded_len(&self) -> Result<usize> {
        postcard::serialize_with_flavor(self, Size::default()).map_err(unencodable::<T>)
    }

    #[inline]
    fn encode(&self, space: &mut [u8]) -> Result<()> {
        let len = space.len();
        match postcard::to_slice(self, space).map_err(unencodable::<T>)?.len() == len {
            true => Ok(()),
            false => Err(unencodable::<T>("it has changed since it was measured")),
        }
    }

    #[inline]
    fn decode(bytes: &'a [u8]) -> Result<Self> {
        let floor = stack_position().saturating_sub(STACK_BYTES);
        let mut reader = postcard::Deserializer::from_flavor(Shallow(Slice::new(bytes), floor));
        match (T::deserialize(&mut reader), reader.finalize()) {
            (Ok(value), Ok([])) => Ok(value),
            (Ok(_), _) => Err(undecodable::<T>("more bytes follow the value")),
            (Err(TOO_DEEP), _) => Err(undecodable::<T>("it is nested too deeply")),
            (Err(error), _) => Err(undecodable::<T>(error)),
        }
    }
}

#[inline(always)]
fn stack_position() -> usize {
    let marker = std::mem::MaybeUninit::<u8>::uninit();
    marker.as_ptr().addr()
}

/// Gives no byte once the stack has grown down to this address. Each level of nesting begins with one.
struct Shallow<'a>(Slice<'a>, usize);

impl<'a> Flavor<'a> for Shallow<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        if stack_position() < self.1 { Err(TOO_DEEP) } else { self.0.pop() }
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }

    #[inline]
    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.0.try_take_n(count)
    }

    #[inline]
    fn finalize(self) -> postcard::Result<&'a [u8]> {
        self.0.finalize()
    }
}
