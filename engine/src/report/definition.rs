//! What a report shows, and the set of reports that a monitor knows.

use std::sync::Arc;

use crate::record::{Buffers, Field, UserField};
use crate::rule::Rule;
use crate::source::Source;
use crate::{Error, Result, printable};

/// The most reports that one monitor knows.
const MAX_REPORTS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Sum,
    Minimum,
    Maximum,
    Average,
    Percent,
    Rate,
    Percentile(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub function: Function,
    pub source: Source,
}

impl Aggregate {
    pub fn column(&self) -> String {
        let function = match self.function {
            Function::Sum => "SUM".into(),
            Function::Minimum => "MIN".into(),
            Function::Maximum => "MAX".into(),
            Function::Average => "AVG".into(),
            Function::Percent => "PCT".into(),
            Function::Rate => "RATE".into(),
            Function::Percentile(percent) => format!("P{percent}"),
        };
        format!("{function}({})", self.source.name())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Summary,
    /// The latest records, or those with the most of a field.
    Detail {
        worst: Option<Source>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    pub name: String,
    pub title: String,
    pub shape: Shape,
    /// The one database that it is for. `rules` says the same.
    pub target: Option<u16>,
    pub shown: Vec<Source>,
    pub aggregates: Vec<Aggregate>,
    pub rules: Vec<Rule>,
    pub max_rows: Option<usize>,
    /// A summary's order: columns, each with whether the greatest comes first.
    pub order: Vec<(usize, bool)>,
    /// How many rows it shows.
    pub top: Option<usize>,
    /// The columns that become metrics, and the most series that they make.
    pub exported: Vec<usize>,
    pub max_series: usize,
    pub has_history: bool,
    /// Seconds between two stores, if not the monitor's.
    pub interval: Option<u32>,
    /// Statements that define it, and nothing else.
    pub text: String,
}

impl Definition {
    pub fn columns(&self) -> Vec<String> {
        let keys = self.shown.iter().map(|source| source.name().to_owned());
        keys.chain(self.aggregates.iter().map(Aggregate::column)).collect()
    }

    /// The fields that a summary adds up, each with whether it needs a histogram.
    /// COMMANDS is always counted, and is not among them.
    pub fn measures(&self) -> Vec<(Source, bool)> {
        let mut measures: Vec<(Source, bool)> = Vec::new();
        for Aggregate { function, source } in &self.aggregates {
            let ranks = matches!(function, Function::Percentile(_));
            match measures.iter_mut().find(|measure| measure.0 == *source) {
                Some(measure) => measure.1 |= ranks,
                None if *source == Source::Standard(Field::Commands) => {}
                None => measures.push((source.clone(), ranks)),
            }
        }
        measures
    }

    /// Whether the totals of the two can be added.
    pub fn counts_like(&self, other: &Self) -> bool {
        (&self.shown, &self.rules, self.measures())
            == (&other.shown, &other.rules, other.measures())
    }

    /// Whether it can go on with what a report of the `other` definition holds.
    pub fn continues(&self, other: &Self) -> bool {
        self.counts_like(other)
            && (&self.shape, self.max_rows) == (&other.shape, other.max_rows)
            && self.has_history == other.has_history
    }

    pub fn worst(&self) -> Option<&Source> {
        if let Shape::Detail { worst } = &self.shape { worst.as_ref() } else { None }
    }

    pub fn buffers(&self) -> Buffers {
        (self.shown.iter().chain(self.worst()))
            .chain(self.aggregates.iter().map(|aggregate| &aggregate.source))
            .chain(self.rules.iter().map(|rule| &rule.source))
            .filter_map(Source::buffer)
            .collect()
    }
}

/// Report definitions, and which of them start with a monitor.
#[derive(Clone, Debug)]
pub struct Definitions {
    pub(crate) reports: Vec<(Arc<Definition>, bool)>,
    pub(super) fields: Vec<(String, UserField, String)>,
    pub(super) input_limit: Option<u64>,
}

impl Definitions {
    /// No reports at all.
    pub fn none() -> Self {
        Self { reports: Vec::new(), fields: Vec::new(), input_limit: None }
    }

    /// Makes `name` the only report that starts.
    ///
    /// # Errors
    /// If there is no such report.
    pub fn start_only(&mut self, name: &str) -> Result<()> {
        let chosen = self.position(name)?;
        (0..).zip(&mut self.reports).for_each(|(index, report)| report.1 = index == chosen);
        Ok(())
    }

    /// The user-defined field that a `FIELD` statement names.
    pub fn field(&self, name: &str) -> Option<UserField> {
        self.fields.iter().find(|field| field.0.eq_ignore_ascii_case(name)).map(|field| field.1)
    }

    /// How many records of a command log `INPUT LIMIT=` says to read.
    pub fn input_limit(&self) -> Option<u64> {
        self.input_limit
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Definition> {
        let mut all = self.reports.iter().map(|report| &*report.0);
        all.find(|definition| definition.name.eq_ignore_ascii_case(name))
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        let names = || self.reports.iter().map(|report| report.0.name.as_str());
        names().position(|known| known.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let (name, known) = (printable::quote(name), Vec::from_iter(names()).join(", "));
            Error::invalid(format!("there is no report {name}; there are {known}"))
        })
    }

    /// Gives its position.
    pub(crate) fn insert(&mut self, definition: Definition, starts: bool) -> Result<usize> {
        let index = self.position(&definition.name).unwrap_or(self.reports.len());
        if index == MAX_REPORTS {
            return Err(Error::invalid(format!("there are more than {MAX_REPORTS} reports")));
        }
        self.reports
            .splice(index..self.reports.len().min(index + 1), [(Arc::new(definition), starts)]);
        Ok(index)
    }
}
