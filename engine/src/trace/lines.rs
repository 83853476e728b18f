//! Decodes the input and cuts it into numbered physical lines.

use std::io::{ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

use super::notices::Notices;
use super::{MAX_ROW_LEN, TraceError, stray_bytes};

const CHUNK_LEN: usize = 32 * 1024;
/// Enough to tell UTF-16 from UTF-8, and no more than the shortest row.
const SNIFFED_LEN: usize = 2;

const STRAY_BYTES: &str = "this is not UTF-8; such bytes are kept, and reports show them as \\xNN. \
    If the file is in another code page, save it as UTF-8";

pub(super) struct Lines<R: ?Sized> {
    chunk: Box<[u8]>,
    decoder: Option<Decoder>,
    decoded: String,
    consumed: usize,
    /// The last bytes of the chunk before, which may be the start of a character.
    tail: [u8; 3],
    has_strays: bool,
    has_ended: bool,
    is_live: bool,
    pub limits: Limits,
    pub notices: Notices,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    /// Looking for that LF at once would stall on a pipe.
    pub after_cr: bool,
    line: String,
    number: u64,
    repeat: bool,
    input: R,
}

/// Lines of any input. The readers take this, so that they are compiled once, and with this
/// crate's optimisation and not their caller's.
pub(super) type AnyLines<'a> = Lines<dyn Read + 'a>;

/// What makes a line.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub max_len: usize,
    /// Whether a longer line is cut, and not refused.
    pub cuts: bool,
    /// Whether a CR alone ends a line.
    pub ends_at_cr: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(input: R, is_live: bool) -> Self {
        Self {
            input,
            chunk: vec![0; CHUNK_LEN].into(),
            decoder: None,
            // A stray byte grows to four, and some may be left from the last chunk.
            decoded: String::with_capacity(5 * CHUNK_LEN),
            consumed: 0,
            tail: [0; 3],
            has_strays: false,
            has_ended: false,
            is_live,
            limits: Limits { max_len: MAX_ROW_LEN, cuts: false, ends_at_cr: true },
            notices: Notices::default(),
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

    pub fn current_and_notices(&mut self) -> (&str, &mut Notices) {
        (&self.line, &mut self.notices)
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
            if !self.has_ended {
                self.decode_chunk()?;
            } else if self.line.is_empty() {
                return Ok(false);
            } else {
                break;
            }
        }
        if self.line.ends_with('\r') {
            self.line.pop();
        }
        self.line.push('\n');
        Ok(true)
    }

    /// Whether a live input has fallen quiet at the end of a line.
    pub fn is_quiet(&mut self) -> Result<bool, TraceError> {
        let is_used_up = self.consumed == self.decoded.len() && !self.repeat && !self.has_ended;
        Ok(self.is_live && is_used_up && !self.decode_chunk()?)
    }

    /// Moves decoded text into the line; true if that reached the line's end.
    fn take_decoded(&mut self) -> Result<bool, TraceError> {
        let mut rest = &self.decoded[self.consumed..];
        if !rest.is_empty() && std::mem::take(&mut self.after_cr) {
            rest = rest.strip_prefix('\n').unwrap_or(rest);
        }
        let Limits { max_len, cuts, ends_at_cr } = self.limits;
        let stop = match ends_at_cr {
            true => rest.bytes().position(|byte| matches!(byte, b'\n' | b'\r')),
            false => rest.find('\n'),
        };
        let (text, rest) = rest.split_at(stop.unwrap_or(rest.len()));
        if self.line.len() + text.len() <= max_len {
            self.line.push_str(text);
        } else if !cuts {
            let cause = format!("the row is longer than the limit of {max_len} bytes");
            return Err(TraceError::in_line(self.number, cause).fatal());
        }
        self.after_cr |= rest.starts_with('\r');
        self.consumed = self.decoded.len() - rest.len().saturating_sub(1);
        Ok(stop.is_some())
    }

    /// False if a live input is quiet.
    fn decode_chunk(&mut self) -> Result<bool, TraceError> {
        let wanted = if self.decoder.is_none() { SNIFFED_LEN } else { 1 };
        let (mut len, mut at_end) = (0, false);
        while len < wanted && !at_end {
            match self.input.read(&mut self.chunk[len..]) {
                Ok(0) => at_end = true,
                Ok(count) => len += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.is_live => {
                    if len == 0 {
                        return Ok(false);
                    }
                }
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
        let mut done = 0;
        loop {
            let (result, read) = decoder.decode_to_string_without_replacement(
                &bytes[done..],
                &mut self.decoded,
                at_end,
            );
            done += read;
            let (stray, after) = match result {
                DecoderResult::InputEmpty => break,
                DecoderResult::Malformed(stray, after) => (usize::from(stray), usize::from(after)),
                DecoderResult::OutputFull => unreachable!("`decoded` has room for any chunk"),
            };
            if !std::mem::replace(&mut self.has_strays, true) {
                let line = self.number + self.decoded.matches('\n').count() as u64;
                self.notices.once("stray", line, STRAY_BYTES);
            }
            if decoder.encoding() == UTF_8 {
                let before = |back: usize| match done.checked_sub(back) {
                    Some(at) => bytes[at],
                    None => self.tail[(self.tail.len() + done).saturating_sub(back)],
                };
                self.decoded.extend(
                    (after + 1..=after + stray).rev().map(before).map(stray_bytes::disguise),
                );
            } else {
                self.decoded.push(char::REPLACEMENT_CHARACTER);
            }
        }
        for &byte in &bytes[len.saturating_sub(self.tail.len())..] {
            self.tail = [self.tail[1], self.tail[2], byte];
        }
        self.has_ended = at_end;
        Ok(true)
    }

    pub fn not_text(&self) -> TraceError {
        TraceError::in_line(
            self.number,
            "this is not UTF-8 or UTF-16 text; save a workbook as CSV, and unpack anything \
             but gzip first",
        )
    }
}

/// Among CSV rows such a line is data, so it is skipped only elsewhere.
pub(super) fn is_comment(line: &str) -> bool {
    line.starts_with('#') || line.starts_with("//")
}
