//! Decimal numbers, read and shown without floating point so that sums are exact.

use std::fmt;

const TOO_LARGE: &str = "is too large";
const MAYBE_THOUSANDS: &str =
    "is ambiguous: its separator could mark thousands or decimals; write 1234 or 1.2340";

/// What a file has shown of its decimal mark. This settles what `1,234` means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DecimalMark {
    #[default]
    Point,
    Comma,
    /// Semicolons between columns suggest a comma, but no value has shown one.
    Either,
}

/// Unsigned decimal text, taken apart.
struct Decimal<'a> {
    whole: &'a str,
    mark: Option<DecimalMark>,
    fraction: &'a str,
    exponent: Option<i16>,
}

impl<'a> Decimal<'a> {
    fn parse(text: &'a str) -> Result<Self, &'static str> {
        if let Some(decimal) = Self::split(text.strip_prefix('+').unwrap_or(text)) {
            return Ok(decimal);
        }
        let is_digit_or_separator =
            |c: char| c.is_ascii_digit() || c.is_whitespace() || ".,'’_".contains(c);
        Err(if text.strip_prefix(['-', '−']).and_then(Self::split).is_some() {
            "is negative"
        } else if text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(is_digit_or_separator)
        {
            "is not a plain number; write it without thousands separators"
        } else {
            "is not a number"
        })
    }

    fn split(text: &'a str) -> Option<Self> {
        let (whole, rest) = split_digits(text);
        let (mark, rest) = match rest.as_bytes().first() {
            Some(b'.') => (Some(DecimalMark::Point), &rest[1..]),
            Some(b',') => (Some(DecimalMark::Comma), &rest[1..]),
            _ => (None, rest),
        };
        let (fraction, rest) = split_digits(rest);
        let exponent = match rest {
            "" => None,
            _ => Some(rest.strip_prefix(['e', 'E'])?.parse().ok()?),
        };
        (whole.len() + fraction.len() > 0).then_some(Self { whole, mark, fraction, exponent })
    }

    fn could_be_thousands(&self) -> bool {
        (1..=3).contains(&self.whole.len())
            && !self.whole.starts_with('0')
            && self.fraction.len() == 3
            && self.exponent.is_none()
    }

    fn digits(&self) -> impl Iterator<Item = u64> {
        self.whole.bytes().chain(self.fraction.bytes()).map(|digit| u64::from(digit - b'0'))
    }

    /// How many digits stand before the point once it has moved right by `shift`.
    fn whole_digits(&self, shift: i64) -> i64 {
        self.whole.len() as i64 + i64::from(self.exponent.unwrap_or(0)) + shift
    }

    /// The value times ten to the power of `shift`, rounded half up.
    fn scaled(&self, shift: i64) -> Result<u64, &'static str> {
        let Ok(kept) = usize::try_from(self.whole_digits(shift)) else {
            return Ok(0);
        };
        let mut digits = self.digits().chain(std::iter::repeat(0));
        let mut whole = digits.by_ref().take(kept);
        let value = whole.try_fold(0_u64, |value, digit| value.checked_mul(10)?.checked_add(digit));
        let carry = u64::from(digits.next() >= Some(5));
        value.and_then(|value| value.checked_add(carry)).ok_or(TOO_LARGE)
    }
}

/// Splits text after its leading ASCII digits.
pub(super) fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// Reads a whole number, also when a spreadsheet wrote it as `12.0` or `1E+05`.
pub(super) fn parse_whole(text: &str) -> Result<u64, &'static str> {
    /// Spreadsheets round numbers from this length on when they save them.
    const ROUNDED_FROM_DIGITS: usize = 12;

    if let Ok(number) = text.parse() {
        return Ok(number);
    }
    let decimal = Decimal::parse(text)?;
    if decimal.could_be_thousands() {
        return Err("is ambiguous: write a whole number without a thousands or decimal separator");
    }
    let kept = usize::try_from(decimal.whole_digits(0)).unwrap_or(0);
    if decimal.digits().skip(kept).any(|digit| digit != 0) {
        return Err("is not a whole number");
    }
    let number = decimal.scaled(0)?;
    if kept >= ROUNDED_FROM_DIGITS && kept > decimal.digits().count() {
        return Err("may have been rounded by a spreadsheet; write out all its digits");
    }
    Ok(number)
}

/// Reads units of ten to the power of `shift` nanoseconds as nanoseconds, and notes in `known`
/// which decimal mark they use.
pub(crate) fn parse_nanos(
    text: &str,
    shift: i64,
    known: &mut DecimalMark,
) -> Result<u64, &'static str> {
    let decimal = Decimal::parse(text)?;
    if let Some(mark) = decimal.mark {
        if !decimal.could_be_thousands() {
            *known = mark;
        } else if *known != mark && *known != DecimalMark::Either {
            return Err(MAYBE_THOUSANDS);
        }
    }
    decimal.scaled(shift).map_err(|_| "is longer than the limit of 584 years")
}

/// Reads a number times ten to the power of `shift`, with either decimal mark.
pub(crate) fn parse_scaled(text: &str, shift: i64) -> Option<u64> {
    Decimal::split(text)?.scaled(shift).ok()
}

/// Shows nanoseconds as seconds to six decimals, rounded half up.
pub(crate) struct Seconds(pub u128);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0.saturating_add(500) / 1_000;
        f.pad(&format!("{}.{:06}", micros / 1_000_000, micros % 1_000_000))
    }
}
