//! Decodes the input and cuts it into numbered physical lines.

use std::io::{ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

use super::{MAX_ROW_LEN, TraceError};

const CHUNK_LEN: usize = 32 * 1024;
/// Enough to tell UTF-16 from UTF-8, and no more than the shortest row.
const SNIFFED_LEN: usize = 2;

pub(super) struct Lines<R: ?Sized> {
    chunk: Box<[u8]>,
    decoder: Option<Decoder>,
    decoded: String,
    consumed: usize,
    /// What follows the text in `decoded`.
    ahead: Ahead,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    /// Looking for that LF at once would stall on a pipe.
    after_cr: bool,
    line: String,
    number: u64,
    repeat: bool,
    input: R,
}

/// Lines of any input. The readers take this, so that they are compiled once, and with this
/// crate's optimisation and not their caller's.
pub(super) type AnyLines<'a> = Lines<dyn Read + 'a>;

#[derive(Clone, Copy)]
enum Ahead {
    More,
    End,
    Malformed,
}

impl<R: Read> Lines<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            chunk: vec![0; CHUNK_LEN].into(),
            decoder: None,
            // UTF-16 grows by at most half, plus a character left from the last chunk.
            decoded: String::with_capacity(2 * CHUNK_LEN),
            consumed: 0,
            ahead: Ahead::More,
            after_cr: false,
            line: String::new(),
            number: 0,
            repeat: false,
        }
    }
}

impl AnyLines<'_> {
    /// The current line. It ends in one LF, whatever ended it in the input.
    pub fn current(&self) -> &str {
        &self.line
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    /// Makes the next move stay on the current line.
    pub fn repeat(&mut self) {
        self.repeat = true;
    }

    /// Moves to the next line that is not blank; false at the end.
    pub fn advance_past_blanks(&mut self) -> Result<bool, TraceError> {
        while self.advance()? {
            // Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
            if self.line.starts_with('\u{feff}') {
                self.line.remove(0);
            }
            if !self.line.chars().all(|c| c.is_whitespace() || c == '\u{1a}') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves to the next line; false at the end.
    pub fn advance(&mut self) -> Result<bool, TraceError> {
        if std::mem::take(&mut self.repeat) {
            return Ok(true);
        }
        self.line.clear();
        self.number += 1;
        while !self.take_decoded()? {
            match self.ahead {
                Ahead::More => self.decode_chunk()?,
                Ahead::End if self.line.is_empty() => return Ok(false),
                Ahead::End => break,
                Ahead::Malformed => return Err(self.not_text()),
            }
        }
        self.line.push('\n');
        Ok(true)
    }

    /// Moves decoded text into the line; true if that reached the line's end.
    fn take_decoded(&mut self) -> Result<bool, TraceError> {
        let mut rest = &self.decoded[self.consumed..];
        if !rest.is_empty() && std::mem::take(&mut self.after_cr) {
            rest = rest.strip_prefix('\n').unwrap_or(rest);
        }
        let stop = rest.bytes().position(|byte| matches!(byte, b'\n' | b'\r'));
        let (text, rest) = rest.split_at(stop.unwrap_or(rest.len()));
        if self.line.len() + text.len() > MAX_ROW_LEN {
            let cause = format!("the row is longer than the limit of {MAX_ROW_LEN} bytes");
            return Err(TraceError::in_line(self.number, cause));
        }
        self.line.push_str(text);
        self.after_cr |= rest.starts_with('\r');
        self.consumed = self.decoded.len() - rest.len().saturating_sub(1);
        Ok(stop.is_some())
    }

    fn decode_chunk(&mut self) -> Result<(), TraceError> {
        let wanted = if self.decoder.is_none() { SNIFFED_LEN } else { 1 };
        let (mut len, mut at_end) = (0, false);
        while len < wanted && !at_end {
            match self.input.read(&mut self.chunk[len..]) {
                Ok(0) => at_end = true,
                Ok(count) => len += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(TraceError::unreadable(self.number, &error)),
            }
        }
        let bytes = &self.chunk[..len];
        // A byte-order mark overrides this guess inside the decoder.
        let decoder = self.decoder.get_or_insert_with(|| match bytes {
            [0, 1..=255, ..] => UTF_16BE.new_decoder(),
            [1..=255, 0, ..] => UTF_16LE.new_decoder(),
            _ => UTF_8.new_decoder(),
        });
        self.decoded.clear();
        self.consumed = 0;
        let (result, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut self.decoded, at_end);
        self.ahead = match result {
            DecoderResult::InputEmpty if at_end => Ahead::End,
            DecoderResult::InputEmpty => Ahead::More,
            DecoderResult::Malformed(..) => Ahead::Malformed,
            DecoderResult::OutputFull => unreachable!("`decoded` has room for any chunk"),
        };
        Ok(())
    }

    pub fn not_text(&self) -> TraceError {
        TraceError::in_line(
            self.number,
            "this is not UTF-8 or UTF-16 text; if it is a workbook, compressed or in another \
             code page, save it as CSV in UTF-8",
        )
    }
}
