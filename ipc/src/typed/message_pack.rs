//! The codec that other languages speak.

use std::io::{self, Write};

use rmp::Marker;
use serde::{Deserialize, Serialize};

use super::codec::{Codec, Coded, undecodable, unencodable};
use crate::error::Result;

/// Any serde type, as [MessagePack](https://msgpack.org). A struct is a map by field name, and so
/// a `dict` to Python's `codec="msgpack"`.
#[derive(Debug)]
pub enum MessagePack {}

impl MessagePack {
    /// A message fails if its arrays and maps are nested more deeply.
    pub const MAX_DEPTH: usize = 128;
}

impl Codec for MessagePack {
    const NAME: &str = "msgpack";
}

impl<'a, T: Serialize + Deserialize<'a>> Coded<'a, MessagePack> for T {
    fn encoded_len(&self) -> Result<usize> {
        let mut counter = Counter(0);
        rmp_serde::encode::write_named(&mut counter, self).map_err(unencodable::<T>)?;
        Ok(counter.0)
    }

    fn encode(&self, mut space: &mut [u8]) -> Result<()> {
        match rmp_serde::encode::write_named(&mut space, self) {
            Ok(()) if space.is_empty() => Ok(()),
            _ => Err(unencodable::<T>("it has changed since it was measured")),
        }
    }

    fn decode(bytes: &'a [u8]) -> Result<Self> {
        check_shape(bytes).map_err(undecodable::<T>)?;
        rmp_serde::from_slice(bytes).map_err(undecodable::<T>)
    }
}

struct Counter(usize);

impl Write for Counter {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// rmp-serde neither counts enums towards its depth, nor minds bytes after the value.
fn check_shape(mut bytes: &[u8]) -> Result<(), &'static str> {
    use Marker::*;
    const CUT: &str = "it is cut short, or is not MessagePack";
    let (mut items_left, mut depth) = ([0_u64; MessagePack::MAX_DEPTH + 1], 0);
    loop {
        let marker = Marker::from_u8(*bytes.split_off_first().ok_or(CUT)?);
        let mut length = |width: usize| {
            let digits = bytes.split_off(..width).ok_or(CUT)?;
            Ok::<_, &str>(digits.iter().fold(0, |length, &digit| length << 8 | u64::from(digit)))
        };
        let (skipped, items) = match marker {
            FixPos(_) | FixNeg(_) | Null | True | False | Reserved => (0, 0),
            U8 | I8 => (1, 0),
            U16 | I16 | FixExt1 => (2, 0),
            U32 | I32 | F32 => (4, 0),
            U64 | I64 | F64 => (8, 0),
            FixStr(len) => (len.into(), 0),
            Str8 | Bin8 => (length(1)?, 0),
            Str16 | Bin16 => (length(2)?, 0),
            Str32 | Bin32 => (length(4)?, 0),
            FixExt2 => (3, 0),
            FixExt4 => (5, 0),
            FixExt8 => (9, 0),
            FixExt16 => (17, 0),
            Ext8 => (length(1)? + 1, 0),
            Ext16 => (length(2)? + 1, 0),
            Ext32 => (length(4)? + 1, 0),
            FixArray(len) => (0, len.into()),
            Array16 => (0, length(2)?),
            Array32 => (0, length(4)?),
            FixMap(len) => (0, 2 * u64::from(len)),
            Map16 => (0, 2 * length(2)?),
            Map32 => (0, 2 * length(4)?),
        };
        bytes.split_off(..skipped as usize).ok_or(CUT)?;
        if items > 0 {
            depth += 1;
            *items_left.get_mut(depth).ok_or("it is nested more than 128 deep")? = items;
        }
        while items_left[depth] == 0 {
            if depth == 0 {
                return if bytes.is_empty() { Ok(()) } else { Err("more bytes follow the value") };
            }
            depth -= 1;
        }
        items_left[depth] -= 1;
    }
}
