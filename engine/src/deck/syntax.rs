//! Takes ADARUN statements apart into entries.

use std::fmt;

use super::keywords;
use crate::{Error, Result, printable};

/// Later columns hold a sequence number.
const LAST_COLUMN: usize = 72;
const CARD_COLUMNS: usize = 80;
const STATEMENT: &str = "ADARUN";

#[derive(Clone, Copy, Debug)]
pub struct Spot {
    pub line: usize,
    pub column: usize,
}

impl Spot {
    pub fn error(self, cause: impl fmt::Display) -> Error {
        Error::invalid(cause).within(self)
    }
}

impl fmt::Display for Spot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

#[derive(Debug)]
pub struct Entry {
    pub spot: Spot,
    /// In full.
    pub keyword: String,
    /// In upper case. A bare list keeps its commas.
    pub value: String,
}

/// One line, and how far it has been read.
struct Card<'a> {
    line: usize,
    letters: &'a [char],
    at: usize,
}

/// Adds a line's entries, and warns of any that a blank has made a comment.
pub fn read_line(
    line: usize,
    text: &str,
    entries: &mut Vec<Entry>,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let letters: Vec<char> = text.chars().map(|letter| letter.to_ascii_uppercase()).collect();
    let mut card = Card { line, letters: &letters, at: 0 };
    card.skip_blanks();
    // `/*` ends the data in a job.
    if card.rest().is_empty()
        || card.rest().starts_with(['*', '#'])
        || card.rest().starts_with("/*")
    {
        return Ok(());
    }
    if card.at >= LAST_COLUMN && !card.rest().contains('=') {
        return Ok(());
    }
    let spot = card.spot();
    let word = card.word()?;
    if word != STATEMENT {
        let word = printable::quote(&word);
        return Err(spot.error(format!(
            "a statement begins with {STATEMENT}, and a comment with *, not with {word}"
        )));
    }
    let first = entries.len();
    loop {
        let follows_blank = card.skip_blanks();
        if card.is_at_end() {
            return Ok(());
        }
        let (spot, is_first) = (card.spot(), entries.len() == first);
        if follows_blank && !is_first && !card.is_at_entry() {
            return Ok(());
        }
        let word = card.word()?;
        match (word.split_once('='), entries[first..].last_mut()) {
            (Some((name, value)), _) => entries.push(entry(spot, name, value)?),
            _ if word.is_empty() => {}
            (None, Some(list)) if !follows_blank && keywords::find(&word).is_none() => {
                list.value = format!("{},{word}", list.value);
            }
            (None, _) => {
                let word = printable::quote(&word);
                return Err(
                    spot.error(format!("{word} must be written KEYWORD=value, without blanks"))
                );
            }
        }
        if card.letters.get(card.at) != Some(&',') {
            card.skip_blanks();
            if card.at < LAST_COLUMN {
                card.at += usize::from(card.letters.get(card.at) == Some(&','));
                card.skip_blanks();
                if card.is_at_entry() {
                    let cause =
                        "this follows a blank, and so is a comment; join entries with a comma";
                    warnings.push(format!("{}: {cause}", card.spot()));
                }
            }
            return Ok(());
        }
        card.at += 1;
    }
}

fn entry(spot: Spot, name: &str, value: &str) -> Result<Entry> {
    let Some(keyword) = keywords::find(name) else {
        let hint = keywords::suggest(name).map(|near| format!("; did you mean {near}?"));
        let name = printable::quote(name);
        return Err(spot.error(format!("{name} is not a keyword{}", hint.unwrap_or_default())));
    };
    Ok(Entry { spot, keyword, value: value.into() })
}

impl Card<'_> {
    fn spot(&self) -> Spot {
        Spot { line: self.line, column: self.at + 1 }
    }

    fn rest(&self) -> String {
        self.letters.iter().skip(self.at).take(CARD_COLUMNS).collect()
    }

    fn skip_blanks(&mut self) -> bool {
        let blanks =
            self.letters.iter().skip(self.at).take_while(|letter| letter.is_whitespace()).count();
        self.at += blanks;
        blanks > 0
    }

    /// An entry beyond the last column is not the end, but an error.
    fn is_at_end(&self) -> bool {
        self.at >= self.letters.len() || (self.at >= LAST_COLUMN && !self.is_at_entry())
    }

    fn is_at_entry(&self) -> bool {
        let rest = self.rest();
        rest.split_once('=').is_some_and(|(name, _)| {
            let is_word =
                !name.is_empty() && name.chars().all(|letter| letter.is_ascii_alphanumeric());
            is_word || keywords::find(name.trim_end()).is_some()
        })
    }

    /// Up to a blank or a comma that is outside quotes and brackets.
    fn word(&mut self) -> Result<String> {
        let (spot, start) = (self.spot(), self.at);
        let (mut is_quoted, mut depth) = (false, 0_u32);
        while let Some(&letter) = self.letters.get(self.at) {
            match letter {
                _ if self.at == LAST_COLUMN && self.has_sequence_number() => break,
                '\'' => is_quoted = !is_quoted,
                _ if is_quoted => {}
                '(' => depth += 1,
                ')' => depth = depth.saturating_sub(1),
                _ if depth == 0 && (letter == ',' || letter.is_whitespace()) => break,
                _ => {}
            }
            self.at += 1;
        }
        let word: String = self.letters[start..self.at].iter().collect();
        let fault = if self.at > LAST_COLUMN && !word.is_empty() {
            "runs beyond column 72; move it to an ADARUN statement of its own"
        } else if is_quoted || depth > 0 {
            "lacks its closing quote or bracket"
        } else {
            return Ok(word);
        };
        Err(spot.error(format!("{} {fault}", printable::quote(&word))))
    }

    /// Only a full one can be told from the rest of a value that touches it.
    fn has_sequence_number(&self) -> bool {
        let number = &self.letters[LAST_COLUMN..];
        self.letters.len() == CARD_COLUMNS
            && number.iter().all(char::is_ascii_alphanumeric)
            && number[4..].iter().all(char::is_ascii_digit)
    }
}
