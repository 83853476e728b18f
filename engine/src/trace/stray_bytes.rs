//! Carries bytes that are not UTF-8 through a trace's text, each as a private-use character.

use std::borrow::Cow;

const BASE: u32 = 0x10_FE00;

pub(super) fn disguise(byte: u8) -> char {
    char::from_u32(BASE + u32::from(byte)).expect("the last plane has such characters")
}

fn byte_of(letter: char) -> Option<u8> {
    u8::try_from(u32::from(letter).checked_sub(BASE)?).ok().filter(|byte| !byte.is_ascii())
}

pub(super) fn restore(text: &[u8]) -> Cow<'_, [u8]> {
    const FIRST_BYTE: u8 = 0xF4;
    let Some(Ok(text)) = text.contains(&FIRST_BYTE).then(|| str::from_utf8(text)) else {
        return text.into();
    };
    let mut bytes = Vec::with_capacity(text.len());
    for letter in text.chars() {
        match byte_of(letter) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(letter.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes.into()
}
