//! The pieces of a statement: operands, quoted text and names.

use crate::printable::quote;
use crate::record::text::nearest;
use crate::{Error, Result};

/// At the commas that are outside quotes.
pub fn split(operands: &str) -> Result<Vec<&str>> {
    let parts: Vec<&str> = split_outside_quotes(operands, ',').map(str::trim).collect();
    if !operands.matches('\'').count().is_multiple_of(2) {
        return Err(Error::invalid("a quote is not closed"));
    }
    if parts.contains(&"") {
        return Err(Error::invalid("an operand is missing"));
    }
    Ok(parts)
}

pub fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.split(move |letter| {
        is_quoted ^= letter == '\'';
        letter == separator && !is_quoted
    })
}

/// Inside quotes, two stand for one.
pub fn unquote(text: &str) -> String {
    let inside = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    inside.map_or_else(|| text.to_owned(), |inside| inside.replace("''", "'"))
}

pub fn is_name_letter(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '-' | '_')
}

pub fn unknown(what: &str, name: &str, known: &[&str]) -> Error {
    let hint = match nearest(name, known.iter().copied()) {
        Some(near) => format!("did you mean {near}?"),
        None => format!("there are {}", known.join(", ")),
    };
    Error::invalid(format!("there is no {what} {}; {hint}", quote(name)))
}
