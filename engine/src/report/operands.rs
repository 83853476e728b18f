//! The pieces of a statement: operands, quoted text and names.

use crate::{Error, Result};

/// At the commas that are outside quotes.
pub fn split(operands: &str) -> Result<Vec<&str>> {
    let mut is_quoted = false;
    let is_separator = |letter| {
        is_quoted ^= letter == '\'';
        letter == ',' && !is_quoted
    };
    let parts: Vec<&str> = operands.split(is_separator).map(str::trim).collect();
    if is_quoted {
        return Err(Error::invalid("a quote is not closed"));
    }
    if parts.contains(&"") {
        return Err(Error::invalid("an operand is missing"));
    }
    Ok(parts)
}

/// Inside quotes, two stand for one.
pub fn unquote(text: &str) -> String {
    let inside = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    inside.map_or_else(|| text.to_owned(), |inside| inside.replace("''", "'"))
}

pub fn is_name_letter(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '-' | '_')
}
