//! Seeing a payload as a plain-data struct.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::abi::PAYLOAD_ALIGN;
use crate::error::{Error, Result};

#[inline]
pub fn view<T: FromBytes + KnownLayout + Immutable>(bytes: &[u8]) -> Result<&T> {
    const { assert!(align_of::<T>() <= PAYLOAD_ALIGN, "payloads are aligned to 16 bytes") };
    T::ref_from_bytes(bytes).map_err(|_| wrong_type::<T>(bytes.len()))
}

#[inline]
pub fn read<T: FromBytes + KnownLayout + Immutable>(bytes: &[u8]) -> Result<T> {
    // SAFETY: the reference is valid and aligned, and any bytes make a `T`. Volatile,
    // so that the compiler cannot read the shared memory again in place of the copy.
    view(bytes).map(|value| unsafe { std::ptr::read_volatile(value) })
}

#[inline]
pub fn view_mut<T: FromBytes + IntoBytes + KnownLayout>(bytes: &mut [u8]) -> Result<&mut T> {
    const { assert!(align_of::<T>() <= PAYLOAD_ALIGN, "payloads are aligned to 16 bytes") };
    let len = bytes.len();
    T::mut_from_bytes(bytes).map_err(|_| wrong_type::<T>(len))
}

#[cold]
fn wrong_type<T>(len: usize) -> Error {
    Error::WrongType { len, type_name: std::any::type_name::<T>(), size: size_of::<T>() }
}
