//! Finds the fields that a column or a JSON key gives.

use std::collections::BTreeSet;

use super::TraceOptions;
use super::options::Mapping;
use crate::printable::quote;
use crate::record::text::nearest;
use crate::record::{Field, UnknownField};

/// The most ignored columns that a notice names.
const MAX_NAMED: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Column {
    pub field: Field,
    /// The power of ten that makes its values nanoseconds, if the user has given a unit.
    pub shift: Option<i64>,
}

pub(super) struct Columns {
    /// Each with whether its column has come.
    mappings: Vec<(Mapping, bool)>,
    pub ignores_others: bool,
    ignored: BTreeSet<String>,
    has_more_ignored: bool,
}

impl Columns {
    pub fn new(options: &TraceOptions) -> Self {
        Self {
            mappings: options.mappings.iter().map(|mapping| (mapping.clone(), false)).collect(),
            ignores_others: options.ignores_others,
            ignored: BTreeSet::new(),
            has_more_ignored: false,
        }
    }

    pub fn has_mappings(&self) -> bool {
        !self.mappings.is_empty()
    }

    /// A column that is mapped does not also give the field of its own name.
    pub fn of(&self, name: &str) -> impl Iterator<Item = Column> {
        let mapped = move || {
            let all = self.mappings.iter().map(|mapping| &mapping.0);
            all.filter(move |mapping| !name.is_empty() && is_same(&mapping.column, name))
        };
        let is_free = |field: &Field| self.mappings.iter().all(|mapping| mapping.0.field != *field);
        let is_statement = self.ignores_others && name.eq_ignore_ascii_case("STATEMENT");
        let own = if is_statement { Some(Field::RecordBuffer) } else { Field::from_name(name) };
        let own = own.filter(|field| mapped().next().is_none() && is_free(field));
        let own = own.map(|field| Column { field, shift: None });
        mapped().map(|mapping| Column { field: mapping.field, shift: mapping.shift }).chain(own)
    }

    /// Whether a mapping names a key inside the object `name`.
    pub fn reaches_into(&self, name: &str) -> bool {
        self.mappings.iter().any(|(Mapping { column, .. }, _)| {
            let parts = column.split_at_checked(name.len());
            parts.is_some_and(|(outer, rest)| is_same(outer, name) && rest.starts_with('.'))
        })
    }

    /// Takes note that the trace has this column.
    pub fn admit(&mut self, name: &str) -> Result<(), UnknownField> {
        for (mapping, has_come) in &mut self.mappings {
            *has_come |= is_same(&mapping.column, name);
        }
        if self.of(name).next().is_some() {
            return Ok(());
        }
        if !self.ignores_others {
            return name.parse::<Field>().map(drop);
        }
        if !self.ignored.contains(name) {
            self.has_more_ignored |= self.ignored.len() == MAX_NAMED;
            self.ignored.extend((!self.has_more_ignored).then(|| name.into()));
        }
        Ok(())
    }

    /// What is wrong, if a mapped column has not come.
    pub fn missing(&self) -> Option<String> {
        let is_missing = |mapping: &&(Mapping, bool)| !mapping.1 && !mapping.0.column.is_empty();
        let Mapping { field, column, .. } = &self.mappings.iter().find(is_missing)?.0;
        let upper = Vec::from_iter(self.ignored.iter().map(|name| name.to_uppercase()));
        let near = nearest(column, upper.iter().map(String::as_str));
        let hint = match self.ignored.iter().find(|name| Some(&*name.to_uppercase()) == near) {
            Some(near) => format!("did you mean {}?", quote(near)),
            None => format!("the others are {}", self.list(false)),
        };
        Some(format!("there is no column {} for {field}; {hint}", quote(column)))
    }

    /// What is wrong with a trace of which every column is ignored.
    pub fn none_known(&self) -> String {
        let names = self.list(true);
        format!(
            "no column is a field: {names}; map them, as in --map RB=query --map ADADURA=time:ms"
        )
    }

    pub fn notice(&self) -> Option<String> {
        (!self.ignored.is_empty())
            .then(|| format!("these columns are ignored: {}", self.list(true)))
    }

    fn list(&self, hints: bool) -> String {
        let describe = |name: &String| {
            let upper = name.to_uppercase();
            let slips = |field: &&Field| strsim::damerau_levenshtein(&upper, field.name());
            let is_near = |field: &&Field| match name.len() {
                0..3 | 32.. => false,
                len => (1..=len.div_ceil(6)).contains(&slips(field)),
            };
            let near = Field::ALL.iter().filter(is_near).min_by_key(slips).filter(|_| hints);
            quote(name) + &near.map(|field| format!(" (did you mean {field}?)")).unwrap_or_default()
        };
        let more = self.has_more_ignored.then(|| "and more".into());
        Vec::from_iter(self.ignored.iter().map(describe).chain(more)).join(", ")
    }
}

fn is_same(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || (!a.is_ascii() && a.to_lowercase() == b.to_lowercase())
}
