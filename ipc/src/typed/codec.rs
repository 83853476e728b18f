//! How values become bytes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Error, Result};

/// A way to encode values. Those that it can encode are [`Coded`].
pub trait Codec {
    /// One word.
    const NAME: &str;
}

/// A value that codec `C` can write, and read from bytes that last for `'a`.
pub trait Coded<'a, C>: Sized {
    /// The length of every such value. If there is one, it becomes part of the stated type.
    const SIZE: Option<usize> = None;

    /// How many bytes [`Self::encode`] needs.
    fn encoded_len(&self) -> Result<usize>;

    /// Fills all of `space`.
    fn encode(&self, space: &mut [u8]) -> Result<()>;

    /// Reads all of `bytes`, which may be anything.
    fn decode(bytes: &'a [u8]) -> Result<Self>;
}

/// The bytes of a [`zerocopy`] type, as they are. A guard's `view` reads a large one in place.
#[derive(Debug)]
pub enum Plain {}

impl Codec for Plain {
    const NAME: &str = "plain";
}

impl<T: FromBytes + IntoBytes + Immutable> Coded<'_, Plain> for T {
    const SIZE: Option<usize> = Some(size_of::<T>());

    #[inline]
    fn encoded_len(&self) -> Result<usize> {
        Ok(size_of::<T>())
    }

    #[inline]
    fn encode(&self, space: &mut [u8]) -> Result<()> {
        self.write_to(space).map_err(|_| unencodable::<T>("its space has another size"))
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<Self> {
        let wrong_size = || format!("it has {} bytes, and not {}", bytes.len(), size_of::<T>());
        T::read_from_bytes(bytes).map_err(|_| undecodable::<T>(wrong_size()))
    }
}

#[cold]
pub fn unencodable<T>(why: impl std::fmt::Display) -> Error {
    Error::Codec(format!("cannot encode {}: {why}", short_name::<T>()))
}

/// `why` may quote a peer's message.
#[cold]
pub fn undecodable<T>(why: impl std::fmt::Display) -> Error {
    let why =
        crate::abi::printable(String::from_iter(why.to_string().chars().take(300)).as_bytes());
    Error::Codec(format!("the message does not decode as {}: {why}", short_name::<T>()))
}

/// Without the path of its outermost type.
fn short_name<T>() -> &'static str {
    let name = std::any::type_name::<T>();
    let path = name.split(['<', '(', '[', '&']).next().unwrap_or_default();
    &name[path.rfind(':').map_or(0, |colon| colon + 1)..]
}
