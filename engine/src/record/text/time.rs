//! Dates and times as people write them, read as nanoseconds since 1970 UTC.
//!
//! The text is taken apart here and jiff does the calendar. Trying its parsers
//! one pattern after another would allocate an error for each miss on each row.

use jiff::civil::Date;

use super::number::{parse_scaled, split_digits};

const NOT_A_TIME: &str = "is not a date or time; write it like 2024-03-31T13:15:40Z";
const OUT_OF_RANGE: &str = "is not between 1970 and July 2554";
const SECOND_NANOS: i64 = 1_000_000_000;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// Reads a date with an optional time and offset, or a Unix time.
pub(crate) fn parse_instant(text: &str) -> Result<u64, &'static str> {
    if parse_scaled(text, 0).is_some() {
        return parse_numeric(text);
    }
    let (date, clock) = split_at_clock(text);
    if date.is_empty() && !clock.is_empty() {
        return Err("has a time of day but no date");
    }
    let time_of_day = if clock.is_empty() { 0 } else { parse_clock(clock)? };
    nanos_since_epoch(parse_date(date)?, time_of_day)
}

/// Reads text that is a time of day alone, as nanoseconds after midnight UTC.
#[cfg(feature = "trace")]
pub(crate) fn parse_time_of_day(text: &str) -> Option<i64> {
    match split_at_clock(text.trim()) {
        ("", clock) => parse_clock(clock).ok(),
        _ => None,
    }
}

/// What to say of a time that [`has_doubtful_zone`].
#[cfg(any(feature = "monitor", feature = "trace"))]
pub(crate) const DOUBTFUL_ZONE: &str = "is ambiguous: + is read as east of Greenwich and - as west, \
    but POSIX and PostgreSQL mean the opposite; write an offset alone, such as +03:00";

/// Whether it ends as in `GMT+3`.
#[cfg(any(feature = "monitor", feature = "trace"))]
pub(crate) fn has_doubtful_zone(text: &str) -> bool {
    let signed = text.trim_end_matches(|c: char| c.is_ascii_digit() || c == ':');
    let name = signed.strip_suffix(['+', '-']).unwrap_or_default().trim_end().as_bytes();
    name.last_chunk::<3>().is_some_and(|name| {
        (name.eq_ignore_ascii_case(b"GMT") || name.eq_ignore_ascii_case(b"UTC"))
            && text[signed.len()..].contains(|digit| matches!(digit, '1'..='9'))
    })
}

fn split_at_clock(text: &str) -> (&str, &str) {
    let Some(colon) = text.find(':') else {
        return (text, "");
    };
    let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    (date.trim_end_matches(['T', 't']), &text[date.len()..])
}

/// Tells the unit by the number of digits: from 1973 to 2286 they do not overlap.
fn parse_numeric(text: &str) -> Result<u64, &'static str> {
    let (digits, rest) = split_digits(text);
    if rest.contains(['e', 'E']) {
        return Err("may have been rounded by a spreadsheet; write it like 2024-03-31T13:15:40Z");
    }
    let shift = match digits.len() {
        8 if rest.is_empty() => {
            let month = small_number(&digits[4..6])?;
            return nanos_since_epoch(calendar_date(&digits[..4], month, &digits[6..])?, 0);
        }
        9 | 10 => 9,
        12 | 13 => 6,
        15 | 16 => 3,
        18 | 19 => 0,
        _ if parse_scaled(text, 9) == Some(0) => 0,
        _ => {
            return Err("is ambiguous: it could be a Unix time or a spreadsheet's day number; \
                        write it like 2024-03-31T13:15:40Z");
        }
    };
    parse_scaled(text, shift).ok_or(OUT_OF_RANGE)
}

fn parse_date(text: &str) -> Result<Date, &'static str> {
    let is_separator = |c: char| c.is_whitespace() || "-/.,".contains(c);
    let mut words = text.split(is_separator).filter(|word| !word.is_empty());
    let (Some(first), Some(second), Some(third), None) =
        (words.next(), words.next(), words.next(), words.next())
    else {
        return Err(NOT_A_TIME);
    };
    if let Some(month) = month_by_name(first) {
        return calendar_date(third, month, second);
    }
    let named_month = month_by_name(second);
    let middle = named_month.map_or_else(|| small_number(second), Ok)?;
    if first.len() == 4 {
        return calendar_date(first, middle, third);
    }
    let leading = small_number(first)?;
    // Nobody puts the month first when writing with dots.
    if named_month.is_some() || text.contains('.') || leading > 12 || leading == middle {
        calendar_date(third, middle, first)
    } else if middle > 12 {
        calendar_date(third, leading, second)
    } else {
        Err("is ambiguous: the day or the month could be first; write it like 2024-03-31")
    }
}

fn month_by_name(word: &str) -> Option<i8> {
    let abbreviates = |month: &&str| {
        word.len() >= 3 && month.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word))
    };
    MONTHS.iter().position(abbreviates).map(|index| index as i8 + 1)
}

/// Reads one or two digits.
fn small_number(text: &str) -> Result<i8, &'static str> {
    match split_digits(text) {
        (digits, "") if digits.len() <= 2 => digits.parse().map_err(|_| NOT_A_TIME),
        _ => Err(NOT_A_TIME),
    }
}

fn calendar_date(year: &str, month: i8, day: &str) -> Result<Date, &'static str> {
    if year.len() != 4 {
        return Err("needs a year of four digits; write it like 2024-03-31");
    }
    let year = year.parse().map_err(|_| NOT_A_TIME)?;
    Date::new(year, month, small_number(day)?).map_err(|_| "is not a day of the calendar")
}

fn nanos_since_epoch(date: Date, time_of_day: i64) -> Result<u64, &'static str> {
    let midnight = date.duration_since(jiff::civil::date(1970, 1, 1)).as_nanos();
    u64::try_from(midnight + i128::from(time_of_day)).map_err(|_| OUT_OF_RANGE)
}

/// Reads `h:mm[:ss[.f]] [AM|PM] [offset]`. The offset can take the result out of the day.
fn parse_clock(text: &str) -> Result<i64, &'static str> {
    let clock_len = text.bytes().take_while(|b| b.is_ascii_digit() || b":.,".contains(b)).count();
    let (clock, suffix) = text.split_at(clock_len);
    let mut parts = clock.splitn(3, ':');
    let mut hour = small_number(parts.next().unwrap_or_default())?;
    let minute = small_number(parts.next().unwrap_or_default())?;
    let nanos = parts.next().map_or(Some(0), |seconds| parse_scaled(seconds, 9));
    let nanos = nanos.and_then(|nanos| i64::try_from(nanos).ok()).ok_or(NOT_A_TIME)?;

    let mut zone = suffix.trim_start();
    for (half_day, first_hour) in [("AM", 0), ("PM", 12)] {
        if let Some(rest) = strip_word(zone, half_day).filter(|_| (1..=12).contains(&hour)) {
            (hour, zone) = (hour % 12 + first_hour, rest);
            break;
        }
    }
    // Second 60 is a leap second.
    if hour > 23 || minute > 59 || nanos >= 61 * SECOND_NANOS {
        return Err("is not a time of day");
    }
    let offset =
        offset_minutes(zone).ok_or("has an unknown time zone; write Z or an offset like +02:00")?;
    Ok((i64::from(hour) * 60 + i64::from(minute) - offset) * 60 * SECOND_NANOS + nanos)
}

pub(crate) fn offset_minutes(zone: &str) -> Option<i64> {
    let offset = ["Z", "UTC", "GMT"].iter().find_map(|utc| strip_word(zone, utc)).unwrap_or(zone);
    let (sign, digits) = match offset.split_at_checked(1) {
        Some(("+", digits)) => (1, digits),
        Some(("-", digits)) => (-1, digits),
        _ => return offset.is_empty().then_some(0),
    };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let (hours, minutes) = (small_number(hours).ok()?, small_number(minutes).ok()?);
    (hours < 24 && minutes < 60).then_some(sign * (i64::from(hours) * 60 + i64::from(minutes)))
}

fn strip_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(word.len())?;
    start.eq_ignore_ascii_case(word).then(|| rest.trim_start())
}
