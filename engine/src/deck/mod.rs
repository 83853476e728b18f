//! ADARUN decks: the parameters of a hub or a nucleus, as a mainframe job gives them.
//!
//! ```
//! use crossmem_engine::deck::Deck;
//!
//! let deck = Deck::parse(b"ADARUN PROG=ADAREV, FORCE=YES, REVIEW=202")?;
//! assert_eq!((deck.word("PROGRAM"), deck.number("REVIEW")), (Some("ADAREV"), Some(202)));
//! # Ok::<(), crossmem_engine::Error>(())
//! ```

mod keywords;
mod parameters;
mod syntax;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use parameters::{PARAMETERS, Setting};
use syntax::{Entry, Spot};

use crate::{Error, Result, parameter_file, printable};

/// The effective parameters: those that a deck gives, and the defaults of the rest.
#[derive(Clone, Debug)]
pub struct Deck {
    settings: BTreeMap<&'static str, Setting>,
    given: BTreeMap<&'static str, Spot>,
    warnings: Vec<String>,
}

impl Deck {
    /// Reads a deck of up to 1 MiB.
    ///
    /// # Errors
    /// As [`Self::parse`], with the file's name.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        parameter_file::read(path.as_ref(), Self::parse)
    }

    /// Parses a deck in UTF-8, UTF-16 or EBCDIC (code page 037).
    ///
    /// # Errors
    /// At the first fault. The message names its line and column, and what is allowed.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (mut entries, mut warnings) = (Vec::new(), Vec::new());
        for (line, text) in (1..).zip(parameter_file::lines(bytes)?) {
            syntax::read_line(line, &text, &mut entries, &mut warnings)?;
        }
        if entries.is_empty() {
            return Err(Error::invalid("there is no ADARUN statement with an entry"));
        }
        let defaults = PARAMETERS
            .iter()
            .filter_map(|&(name, allowed, default)| Some((name, allowed.read(default)?)));
        let mut deck = Self { settings: defaults.collect(), given: BTreeMap::new(), warnings };
        let mut idle = BTreeSet::new();
        for entry in entries {
            if !deck.set(&entry)? {
                idle.insert(entry.keyword);
            }
        }
        let is_exit =
            |keyword: &String| ["UEX", "HEX", "CDX"].contains(&&keyword[..keyword.len().min(3)]);
        let (exits, idle): (Vec<_>, Vec<_>) = idle.into_iter().partition(is_exit);
        if !exits.is_empty() {
            deck.warnings.push(format!(
                "these name exits, which no deck loads here; a program gives its nucleus exit 5 \
                 as a function: {}",
                exits.join(", ")
            ));
        }
        if !idle.is_empty() {
            let idle = idle.join(", ");
            deck.warnings.push(format!("these tune the database, and have no effect here: {idle}"));
        }
        deck.reconcile().map(|()| deck)
    }

    /// False for a keyword that has no effect.
    fn set(&mut self, Entry { spot, keyword, value }: &Entry) -> Result<bool> {
        let canonical = parameters::canonical(keyword);
        let Some(&(name, allowed, _)) = PARAMETERS.iter().find(|known| known.0 == canonical) else {
            return Ok(false);
        };
        let setting = allowed.read(value).ok_or_else(|| {
            let (value, allowed) = (printable::quote(value), allowed.describe());
            spot.error(format!("{keyword} is {value}, but must be {allowed}"))
        })?;
        let differs = self.settings.insert(name, setting.clone()) != Some(setting);
        if let Some(earlier) = self.given.insert(name, *spot).filter(|_| differs) {
            self.warnings.push(format!("{spot}: {name} replaces the value in {earlier}"));
        }
        Ok(true)
    }

    /// Checks the parameters that depend on each other.
    fn reconcile(&mut self) -> Result<()> {
        let pool = 4096 * self.number("NAB").unwrap_or(0);
        self.settings.entry("LU").or_insert(Setting::Number(pool));
        let number = |name| self.number(name).unwrap_or(0);
        let (lu, total, least) = (number("LU"), number("REVLOGMAX"), number("REVLOGBMAX") + 2000);
        let (culprits, cause) = match self.word("PROGRAM") {
            _ if lu > pool => (
                ["LU", "NAB"],
                format!("LU is {lu}, but must be at most NAB x 4096, which is {pool}"),
            ),
            _ if total < least => (
                ["REVLOGMAX", "REVLOGBMAX"],
                format!(
                    "REVLOGMAX is {total}, but must be at least REVLOGBMAX + 2000, which is {least}"
                ),
            ),
            Some("ADAREV") if number("REVIEW") == 0 && self.gives("REVIEW") => (
                ["REVIEW", "PROGRAM"],
                "a hub needs its ID in REVIEW: a number from 1 to 65535".into(),
            ),
            Some("ADANUC") if number("REVIEW") == number("DBID") => {
                (["REVIEW", "DBID"], "REVIEW names the hub, and so must differ from DBID".into())
            }
            _ => return Ok(()),
        };
        let spot = culprits.iter().find_map(|name| self.given.get(name));
        Err(spot.map_or_else(|| Error::invalid(&cause), |spot| spot.error(&cause)))
    }

    /// The value of a full upper-case keyword, if it is a number.
    pub fn number(&self, keyword: &str) -> Option<u64> {
        if let Some(Setting::Number(number)) = self.settings.get(keyword) {
            Some(*number)
        } else {
            None
        }
    }

    /// The value of a full upper-case keyword, in upper case, if it is not a number.
    pub fn word(&self, keyword: &str) -> Option<&str> {
        if let Some(Setting::Word(word)) = self.settings.get(keyword) { Some(word) } else { None }
    }

    /// Whether the deck itself names the keyword.
    pub fn gives(&self, keyword: &str) -> bool {
        self.given.contains_key(keyword)
    }

    /// What the deck's author may not have meant.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// The effective parameters, as an object keyed by keyword.
    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self.settings))
    }
}
