//! A log's times, which name their zone as `log_timezone` abbreviates it.

use super::super::notices::Notices;
use crate::record::text::time::{offset_minutes, parse_instant};

const SHAPE: &[u8] = b"0000-00-00 00:00:00";
/// Minutes east of Greenwich.
#[rustfmt::skip]
const ZONES: [(&str, i64); 42] = [
    ("UTC", 0), ("GMT", 0), ("UCT", 0), ("WET", 0), ("WEST", 60), ("BST", 60), ("CET", 60),
    ("CEST", 120), ("MET", 60), ("MEST", 120), ("EET", 120), ("EEST", 180), ("MSK", 180),
    ("WAT", 60), ("CAT", 120), ("SAST", 120), ("EAT", 180), ("IDT", 180), ("PKT", 300),
    ("IST", 330), ("WIB", 420), ("HKT", 480), ("JST", 540), ("KST", 540), ("AWST", 480),
    ("ACST", 570), ("ACDT", 630), ("AEST", 600), ("AEDT", 660), ("NZST", 720), ("NZDT", 780),
    ("HST", -600), ("AKST", -540), ("AKDT", -480), ("PST", -480), ("PDT", -420), ("MST", -420),
    ("MDT", -360), ("CST", -360), ("CDT", -300), ("EST", -300), ("EDT", -240),
];

/// The length of the time and its zone with which `text` begins, if it does.
pub fn len_at_start(text: &[u8]) -> Option<usize> {
    let fits = |(byte, shape): (&u8, &u8)| {
        if *shape == b'0' { byte.is_ascii_digit() } else { byte == shape }
    };
    if !text.get(..SHAPE.len())?.iter().zip(SHAPE).all(fits) {
        return None;
    }
    let skip = |from: usize, belongs: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| belongs(byte)).count()
    };
    let clock = skip(SHAPE.len(), |byte| byte.is_ascii_digit() || *byte == b'.');
    if text.get(clock) != Some(&b' ') {
        return Some(clock);
    }
    let name = skip(clock + 1, u8::is_ascii_uppercase);
    let takes_offset = matches!(&text[clock + 1..name], b"" | b"GMT" | b"UTC");
    if !takes_offset || !matches!(text.get(name), Some(b'+' | b'-')) {
        return Some(name);
    }
    // Or else a dash parts the time from a session's ID.
    let end = skip(name + 1, u8::is_ascii_digit);
    let goes_on = text.get(end).is_some_and(|next| next.is_ascii_alphabetic() || *next == b'.');
    let is_offset = matches!(end - name - 1, 1 | 2) || (name == clock + 1 && end - name - 1 == 4);
    Some(if is_offset && !goes_on { end } else { name })
}

pub fn parse(text: &str, line: u64, notices: &mut Notices) -> Option<u64> {
    let clock_len = text.get(SHAPE.len()..)?.find(' ').map_or(text.len(), |at| SHAPE.len() + at);
    let (clock, zone) = (&text[..clock_len], text[clock_len..].trim());
    let named = ZONES.iter().find(|known| known.0 == zone).map(|known| known.1);
    // After a name, PostgreSQL follows POSIX: GMT+3 is west.
    let sign = if zone.starts_with(['+', '-']) { 1 } else { -1 };
    let minutes = named.or_else(|| Some(sign * offset_minutes(zone)?));
    if minutes.is_none() || matches!(zone, "CST" | "IST") {
        let (zone, hours) = (crate::printable::quote(zone), minutes.unwrap_or(0) as f64 / 60.0);
        let doubt = "is unknown or has several meanings, and is read as";
        notices.once(
            "zone",
            line,
            format_args!("the zone {zone} {doubt} {hours:+} hours from UTC"),
        );
    }
    parse_instant(clock).ok()?.checked_add_signed(-60_000_000_000 * minutes.unwrap_or(0))
}
