//! Reads a deck or a file of report definitions as lines, however it was saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Error, Result, printable};

const MAX_BYTES: usize = 1 << 20;
const CARD_BYTES: usize = 80;
const EBCDIC_BLANK: u8 = 0x40;
/// Code page 037, as Latin-1.
const FROM_EBCDIC: &[u8; 256] = b"\
    \x00\x01\x02\x03\x9c\x09\x86\x7f\x97\x8d\x8e\x0b\x0c\x0d\x0e\x0f\
    \x10\x11\x12\x13\x9d\x85\x08\x87\x18\x19\x92\x8f\x1c\x1d\x1e\x1f\
    \x80\x81\x82\x83\x84\x0a\x17\x1b\x88\x89\x8a\x8b\x8c\x05\x06\x07\
    \x90\x91\x16\x93\x94\x95\x96\x04\x98\x99\x9a\x9b\x14\x15\x9e\x1a\
    \x20\xa0\xe2\xe4\xe0\xe1\xe3\xe5\xe7\xf1\xa2\x2e\x3c\x28\x2b\x7c\
    \x26\xe9\xea\xeb\xe8\xed\xee\xef\xec\xdf\x21\x24\x2a\x29\x3b\xac\
    \x2d\x2f\xc2\xc4\xc0\xc1\xc3\xc5\xc7\xd1\xa6\x2c\x25\x5f\x3e\x3f\
    \xf8\xc9\xca\xcb\xc8\xcd\xce\xcf\xcc\x60\x3a\x23\x40\x27\x3d\x22\
    \xd8\x61\x62\x63\x64\x65\x66\x67\x68\x69\xab\xbb\xf0\xfd\xfe\xb1\
    \xb0\x6a\x6b\x6c\x6d\x6e\x6f\x70\x71\x72\xaa\xba\xe6\xb8\xc6\xa4\
    \xb5\x7e\x73\x74\x75\x76\x77\x78\x79\x7a\xa1\xbf\xd0\xdd\xde\xae\
    \x5e\xa3\xa5\xb7\xa9\xa7\xb6\xbc\xbd\xbe\x5b\x5d\xaf\xa8\xb4\xd7\
    \x7b\x41\x42\x43\x44\x45\x46\x47\x48\x49\xad\xf4\xf6\xf2\xf3\xf5\
    \x7d\x4a\x4b\x4c\x4d\x4e\x4f\x50\x51\x52\xb9\xfb\xfc\xf9\xfa\xff\
    \x5c\xf7\x53\x54\x55\x56\x57\x58\x59\x5a\xb2\xd4\xd6\xd2\xd3\xd5\
    \x30\x31\x32\x33\x34\x35\x36\x37\x38\x39\xb3\xdb\xdc\xd9\xda\x9f";

/// Reads the file, and names it in any error of `parse`.
pub fn read<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(Error::invalid)
        .and_then(|_| parse(&bytes))
        .map_err(|error| error.within(printable::escape(&path.to_string_lossy())))
}

pub fn lines(bytes: &[u8]) -> Result<Vec<String>> {
    if bytes.len() > MAX_BYTES {
        return Err(Error::invalid(format!("it is larger than the limit of {MAX_BYTES} bytes")));
    }
    let text = decode(bytes).replace("\r\n", "\n");
    if text.contains('\0') {
        return Err(Error::invalid("it is not text in UTF-8, UTF-16 or EBCDIC"));
    }
    // Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    let clean = |line: &str| line.replace(['\u{feff}', '\u{1a}'], "").trim_end().to_owned();
    Ok(text.split(['\n', '\r', '\u{85}']).map(clean).collect())
}

fn decode(bytes: &[u8]) -> String {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ if is_ebcdic(bytes) => return decode_ebcdic(bytes),
        _ => WINDOWS_1252,
    };
    encoding.decode(bytes).0.into_owned()
}

/// Every statement has a blank, and ASCII's is a control character there.
fn is_ebcdic(bytes: &[u8]) -> bool {
    bytes.contains(&EBCDIC_BLANK) && !bytes.contains(&b' ')
}

fn decode_ebcdic(bytes: &[u8]) -> String {
    let letters: Vec<char> =
        bytes.iter().map(|&byte| FROM_EBCDIC[usize::from(byte)].into()).collect();
    if letters.iter().any(|letter| ['\n', '\r', '\u{85}'].contains(letter)) {
        return String::from_iter(letters).replace("\r\u{85}", "\n");
    }
    letters.chunks(CARD_BYTES).flat_map(|card| card.iter().chain(&['\n'])).collect()
}
