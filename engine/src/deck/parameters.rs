//! The keywords that have an effect: their values and their defaults.

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Setting {
    Number(u64),
    Word(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Allowed {
    /// Any of the words, or a number in the range.
    Either(&'static [&'static str], u64, u64),
    Words(&'static [&'static str]),
    Program,
    TableName,
}

use Allowed::{Either, Program, TableName, Words};

const YES_NO: Allowed = Words(&["YES", "NO"]);

const fn range(least: u64, most: u64) -> Allowed {
    Either(&[], least, most)
}

/// Each keyword with its default. LU's follows from NAB, and IDTNAME has none.
pub const PARAMETERS: &[(&str, Allowed, &str)] = &[
    ("PROGRAM", Program, "USER"),
    ("SVC", range(1, 255), "249"),
    ("IDTNAME", TableName, ""),
    ("DBID", range(1, 65_535), "1"),
    ("NUCID", range(0, 65_000), "0"),
    ("REVIEW", Either(&["NO", "LOCAL"], 1, 65_535), "NO"),
    ("TARGETID", range(1, 65_535), "1"),
    ("NC", range(20, 32_767), "200"),
    ("NAB", range(1, 262_144), "16"),
    ("LU", range(1, 1 << 30), ""),
    ("CT", range(1, 16_777_215), "60"),
    ("FORCE", Words(&["YES", "NO", "STALE"]), "NO"),
    ("LOCAL", YES_NO, "YES"),
    ("REVFILTER", YES_NO, "YES"),
    ("REVLOGBMAX", range(0, 30_000), "5120"),
    ("REVLOGMAX", range(2000, 32_768), "16384"),
    ("LOGGING", YES_NO, "NO"),
    ("LOGFB", YES_NO, "NO"),
    ("LOGRB", YES_NO, "NO"),
    ("LOGSB", YES_NO, "NO"),
    ("LOGVB", YES_NO, "NO"),
    ("LOGIB", YES_NO, "NO"),
    ("LOGMB", YES_NO, "NO"),
    ("CLOGBMAX", range(368, i32::MAX as u64), "4096"),
    ("CLOGMAX", range(368, i32::MAX as u64), "16384"),
    ("NCLOG", Either(&["0"], 2, 8), "0"),
];

pub fn effective_keywords() -> impl Iterator<Item = &'static str> {
    PARAMETERS.iter().map(|parameter| parameter.0)
}

/// The keyword that a synonym stands for.
pub fn canonical(keyword: &str) -> &str {
    match keyword {
        "REVIEWHUBID" => "REVIEW",
        "LOGBMAX" => "REVLOGBMAX",
        keyword => keyword,
    }
}

impl Allowed {
    pub fn read(self, value: &str) -> Option<Setting> {
        let value = if value == "LOCA" { "LOCAL" } else { value };
        let is_name = |len| {
            value.len() == len
                && value.starts_with("ADA")
                && value.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        let is_allowed = match (self, number(value)) {
            (Either(words, least, most), Some(number)) => {
                let fits = (least..=most).contains(&number)
                    || words.contains(&number.to_string().as_str());
                return fits.then_some(Setting::Number(number));
            }
            (Either(words, ..) | Words(words), _) => words.contains(&value),
            // Every utility is ADA and three letters.
            (Program, _) => is_name(6) || ["NETWRK", "USER", "RENTUSER"].contains(&value),
            (TableName, _) => is_name(8),
        };
        is_allowed.then(|| Setting::Word(value.into()))
    }

    pub fn describe(self) -> String {
        match self {
            Either([], least, most) => format!("a number from {least} to {most}"),
            Either(words, least, most) => {
                format!("{} or a number from {least} to {most}", words.join(", "))
            }
            Words(words) => format!("one of {}", words.join(", ")),
            Program => "ADANUC, ADAREV, NETWRK, USER, RENTUSER, ADACOM or a utility's name".into(),
            TableName => "ADA and five letters or digits".into(),
        }
    }
}

/// `200`, `X'C8'`, `80K` or `1M`.
fn number(value: &str) -> Option<u64> {
    let digits = |text: &str, radix| {
        u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))
    };
    if let Some(hex) = value.strip_prefix("X'") {
        return digits(hex.strip_suffix('\'')?, 16);
    }
    let scaled = |suffix, factor| digits(value.strip_suffix(suffix)?, 10)?.checked_mul(factor);
    digits(value, 10).or_else(|| scaled('K', 1 << 10)).or_else(|| scaled('M', 1 << 20))
}
