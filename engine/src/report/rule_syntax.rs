//! Reads the operands of a RULE statement: a field, a comparison and values.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::operands::{is_name_letter, split, split_outside_quotes, unquote};
use crate::printable::quote;
use crate::record::text::time::{DOUBTFUL_ZONE, has_doubtful_zone};
use crate::record::{Field, Kind, Value, unpadded};
use crate::rule::{Pattern, Rule, Values};
use crate::source::Source;
use crate::{Error, Result};

/// Longer symbols come before those that they begin with.
const COMPARISONS: [(&str, &str); 7] =
    [("NE", "!="), ("NE", "<>"), ("LE", "<="), ("GE", ">="), ("EQ", "="), ("LT", "<"), ("GT", ">")];

fn is_gap(letter: char) -> bool {
    letter == ',' || letter.is_whitespace()
}

pub fn split_field(operands: &str) -> (&str, &str) {
    operands.split_at(operands.find(|letter| !is_name_letter(letter)).unwrap_or(operands.len()))
}

pub fn read(source: Source, condition: &str) -> Result<Rule> {
    let condition = condition.trim_start_matches(is_gap);
    let (word, after_word) = split_field(condition);
    let comparison = COMPARISONS.iter().find_map(|&(name, symbol)| {
        let after_name = word.eq_ignore_ascii_case(name).then_some(after_word);
        Some((name, after_name.or(condition.strip_prefix(symbol))?.trim_start_matches(is_gap)))
    });
    let (comparison, list) = comparison.ok_or_else(|| {
        Error::invalid(
            "a rule is a field, then EQ, NE, LT, LE, GT or GE, then values: RULE RSP NE (0,3)",
        )
    })?;
    let items =
        split(list.strip_prefix('(').and_then(|list| list.strip_suffix(')')).unwrap_or(list))?;
    let is_equality = matches!(comparison, "EQ" | "NE");
    if !is_equality && items.len() > 1 {
        return Err(Error::invalid(format!(
            "{comparison} takes one value; write decimals with a point"
        )));
    }
    let items = items.into_iter();
    let values = if source.kind() == Kind::Text {
        Values::Texts(items.map(|item| pattern(&source, comparison, item)).collect::<Result<_>>()?)
    } else {
        Values::Integers(items.map(|item| range(&source, comparison, item)).collect::<Result<_>>()?)
    };
    Ok(Rule { source, values, is_negated: comparison == "NE" })
}

fn bounds<T: Clone + Ord>(
    comparison: &str,
    item: &str,
    ends: Option<(&str, &str)>,
    value: impl Fn(&str) -> Result<T>,
) -> Result<(Bound<T>, Bound<T>)> {
    Ok(match (comparison, ends) {
        ("LT", _) => (Unbounded, Excluded(value(item)?)),
        ("LE", _) => (Unbounded, Included(value(item)?)),
        ("GT", _) => (Excluded(value(item)?), Unbounded),
        ("GE", _) => (Included(value(item)?), Unbounded),
        (_, ends) => {
            let (low, high) = ends.unwrap_or((item, item));
            let (low, high) = (value(low.trim())?, value(high.trim())?);
            if low > high {
                return Err(Error::invalid(format!("the range {} is empty", quote(item))));
            }
            (Included(low), Included(high))
        }
    })
}

/// The two sides of `THRU` or `..`, outside quotes.
fn ends(item: &str) -> Option<(&str, &str)> {
    let upper = item.to_ascii_uppercase();
    [" THRU ", ".."].into_iter().find_map(|mark| {
        let is_outside =
            |&(at, _): &(usize, &str)| item[..at].matches('\'').count().is_multiple_of(2);
        let (at, _) = upper.match_indices(mark).take(8).find(is_outside)?;
        Some((&item[..at], &item[at + mark.len()..]))
    })
}

fn range(source: &Source, comparison: &str, item: &str) -> Result<(u64, u64)> {
    let value = |text: &str| Ok(parse(source, &unquote(text))?.to_integer().unwrap_or(u64::MAX));
    // A dash is also part of dates and of exponents.
    let is_amount = matches!(source.kind(), Kind::Number | Kind::Duration);
    let dashed = || {
        item.split_once('-').filter(|ends| is_amount && !ends.0.is_empty() && value(item).is_err())
    };
    const NONE: (u64, u64) = (1, 0);
    Ok(match bounds(comparison, item, ends(item).or_else(dashed), value)? {
        (Included(low), Included(high)) => (low, high),
        (Included(low), _) => (low, u64::MAX),
        (Excluded(low), _) => low.checked_add(1).map_or(NONE, |low| (low, u64::MAX)),
        (_, Included(high)) => (0, high),
        (_, Excluded(high)) => high.checked_sub(1).map_or(NONE, |high| (0, high)),
        (Unbounded, Unbounded) => (0, u64::MAX),
    })
}

fn pattern(source: &Source, comparison: &str, item: &str) -> Result<Pattern> {
    let is_code = matches!(source, Source::Standard(Field::Code | Field::CommandType));
    let is_starred = item.starts_with('*') || item.ends_with('*') || !item.contains(' ');
    let pieces = Vec::from_iter(split_outside_quotes(item, '*'));
    if pieces.len() > 1 && is_starred && matches!(comparison, "EQ" | "NE") {
        let text = |piece: &str| {
            let is_folded = is_code && !piece.starts_with('\'');
            if is_folded { piece.to_ascii_uppercase() } else { unquote(piece) }.into_bytes()
        };
        return Ok(match pieces[..] {
            [prefix, ""] => Pattern::Prefix(text(prefix)),
            _ => Pattern::Wildcards(pieces.into_iter().map(text).collect()),
        });
    }
    let value = |text: &str| {
        if !text.starts_with('\'') && text.contains([' ', '(', ')']) {
            return Err(Error::invalid(format!(
                "{} needs quotes, as it has a blank or a bracket",
                quote(text)
            )));
        }
        let text = unquote(text);
        Ok(match source {
            Source::User(..) => unpadded(text.as_bytes()).to_vec(),
            _ => {
                if let Value::Text(text) = parse(source, &text)? {
                    text.to_vec()
                } else {
                    Vec::new()
                }
            }
        })
    };
    bounds(comparison, item, ends(item), value).map(|(low, high)| Pattern::Between(low, high))
}

fn parse<'a>(source: &Source, text: &'a str) -> Result<Value<'a>> {
    let field = source.written_like();
    if field.kind() == Kind::Time && has_doubtful_zone(text) {
        tracing::warn!("{} {DOUBTFUL_ZONE}", quote(text));
    }
    let refuse = |cause| Error::invalid(format!("{} for {} {cause}", quote(text), source.name()));
    field.parse_value(text).map_err(|error| refuse(error.cause))
}
