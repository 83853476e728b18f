//! Unpacks an input that is gzip.

use std::io::{self, Chain, Read};

use flate2::read::MultiGzDecoder;

/// No text begins with this control character.
const GZIP_START: &[u8] = &[0x1f];

pub(super) enum Unpacked<R> {
    /// `None` only while it changes into another.
    Unread(Option<R>),
    Plain(R),
    Gzip(Box<MultiGzDecoder<Chain<&'static [u8], R>>>),
}

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(input) => input.read(buffer),
            Self::Gzip(input) => input.read(buffer).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::other("its gzip data is cut short"),
                _ => error,
            }),
            Self::Unread(unread) => {
                let Some((input, first)) = unread.as_mut().zip(buffer.get_mut(..1)) else {
                    return Ok(0);
                };
                let len = input.read(first)?;
                let input = unread.take().expect("it has just been read");
                if first[..len] != *GZIP_START {
                    *self = Self::Plain(input);
                    return Ok(len);
                }
                *self = Self::Gzip(Box::new(MultiGzDecoder::new(GZIP_START.chain(input))));
                self.read(buffer)
            }
        }
    }
}
