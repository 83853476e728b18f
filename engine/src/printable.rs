//! Makes users' text safe to show.

/// Decodes UTF-8, and spells each byte that is not as `\xNN`, so that
/// different values still look different.
pub(crate) fn decode(bytes: &[u8]) -> String {
    // A sender could change shared bytes between their validation and their use.
    let private = bytes.to_vec();
    let mut text = String::with_capacity(private.len());
    for chunk in private.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            text += &format!("\\x{byte:02x}");
        }
    }
    text
}

/// Spells out the characters that would command a terminal, or break or
/// reorder a line.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        let moves_text = matches!(
            c,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        if c.is_control() || moves_text {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Escapes, shortens and quotes text for an error message.
pub(crate) fn quote(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    match text.char_indices().nth(MAX_CHARS) {
        Some((cut, _)) => format!("\"{}\"...", escape(&text[..cut])),
        None => format!("\"{}\"", escape(text)),
    }
}
