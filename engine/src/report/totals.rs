//! A summary's sums, in a form that can be stored and added up. The live hub, a batch run
//! and the history all make their reports from this.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::definition::{Aggregate, Definition, Function};
use super::{Cell, Key, Report};
use crate::record::Kind;

/// Longer than any text of the fixed part, so that no real row can pass for it.
const OVERFLOW_LABEL: &str = "(all other keys: row limit reached)";
/// The most that a histogram of two digits grows to.
pub const HISTOGRAM_BYTES: usize = 60 * 1024;

/// One field's values within one row. Fewer than 2^64 of them cannot overflow the sum.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Measure {
    pub sum: u128,
    pub minimum: u64,
    pub maximum: u64,
    pub spread: Option<Box<Spread>>,
}

impl Measure {
    pub fn new(ranks: bool) -> Self {
        let spread = ranks.then(|| Box::new(Vec::new().into()));
        Self { sum: 0, minimum: u64::MAX, maximum: 0, spread }
    }

    #[inline(always)]
    pub fn add(&mut self, value: u64) {
        self.sum += u128::from(value);
        (self.minimum, self.maximum) = (self.minimum.min(value), self.maximum.max(value));
        if let Some(spread) = &mut self.spread {
            spread.add(value, 1);
        }
    }

    fn merge(&mut self, other: &Self) {
        self.sum = self.sum.saturating_add(other.sum);
        self.minimum = self.minimum.min(other.minimum);
        self.maximum = self.maximum.max(other.maximum);
        if let (Some(spread), Some(other)) = (&mut self.spread, &other.spread) {
            other.steps().for_each(|(value, count)| spread.add(value, count));
        }
    }
}

/// A histogram. It is stored as pairs of a value and its count.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Spread(Histogram<u64>);

impl Spread {
    #[inline(never)]
    fn add(&mut self, value: u64, count: u64) {
        // It grows as far as this.
        let _ = self.0.record_n(value.min(1 << 61), count);
    }

    fn steps(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter_recorded().map(|step| (step.value_iterated_to(), step.count_at_value()))
    }
}

impl From<Vec<(u64, u64)>> for Spread {
    fn from(steps: Vec<(u64, u64)>) -> Self {
        let mut spread = Self(Histogram::new(2).expect("two digits are allowed"));
        steps.into_iter().for_each(|(value, count)| spread.add(value, count));
        spread
    }
}

impl From<Spread> for Vec<(u64, u64)> {
    fn from(spread: Spread) -> Self {
        spread.steps().collect()
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Row {
    pub commands: u64,
    /// In the order of `Definition::measures`.
    pub measures: Vec<Measure>,
}

impl Row {
    pub fn merge(&mut self, other: &Self) {
        self.commands = self.commands.saturating_add(other.commands);
        self.measures.iter_mut().zip(&other.measures).for_each(|(this, other)| this.merge(other));
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Totals {
    /// The first STRTTIME and the last ENDTIME, over the records that have them.
    pub span: Option<(u64, u64)>,
    #[serde(with = "as_pairs")]
    pub rows: BTreeMap<Vec<Key>, Row>,
    pub overflow: Option<Row>,
}

/// One summary's totals over a stretch of time, in Unix seconds.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Interval {
    pub definition: String,
    pub hub: u16,
    pub began: u64,
    pub ended: u64,
    pub totals: Totals,
}

impl Totals {
    /// `None` stands for the overflow row.
    pub fn add(&mut self, keys: Option<Vec<Key>>, row: &Row) {
        let empty = || Row {
            commands: 0,
            measures: row.measures.iter().map(|m| Measure::new(m.spread.is_some())).collect(),
        };
        match keys {
            Some(keys) => self.rows.entry(keys).or_insert_with(empty).merge(row),
            None => self.overflow.get_or_insert_with(empty).merge(row),
        }
    }

    pub fn widen(&mut self, span: Option<(u64, u64)>) {
        self.span = self.span.into_iter().chain(span).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    }

    /// The overflow row comes last.
    pub fn iter(&self) -> impl Iterator<Item = (Option<&Vec<Key>>, &Row)> {
        let overflow = self.overflow.iter().map(|row| (None, row));
        self.rows.iter().map(|(keys, row)| (Some(keys), row)).chain(overflow)
    }

    pub fn report(&self, definition: &Definition) -> Report {
        let Definition { shown, aggregates, .. } = definition;
        let label_at = shown.iter().position(|source| source.kind() == Kind::Text).unwrap_or(0);
        let label = |index| if index == label_at { OVERFLOW_LABEL.into() } else { Cell::Empty };
        let keys = |keys: Option<&Vec<Key>>| match keys {
            Some(keys) => keys.iter().zip(shown).map(|(key, source)| key.cell(source)).collect(),
            None => (0..shown.len()).map(label).collect(),
        };
        let mut rows: Vec<Vec<Cell>> = self.iter().map(|row| keys(row.0)).collect();
        let measures = definition.measures();
        for aggregate in aggregates {
            let index = measures.iter().position(|measure| measure.0 == aggregate.source);
            rows.iter_mut()
                .zip(self.column(aggregate, index))
                .for_each(|(row, cell)| row.push(cell));
        }
        let names = shown.iter().map(|source| source.name().to_owned());
        Report {
            name: definition.name.clone(),
            title: definition.title.clone(),
            columns: names.chain(aggregates.iter().map(Aggregate::column)).collect(),
            rows,
            omitted: 0,
        }
    }

    /// `index` is that of the field's measure, or `None` for COMMANDS.
    fn column(&self, aggregate: &Aggregate, index: Option<usize>) -> impl Iterator<Item = Cell> {
        let sum =
            move |row: &Row| index.map_or(row.commands.into(), |index| row.measures[index].sum);
        let total = self.iter().fold(0, |total: u128, row| total.saturating_add(sum(row.1)));
        let nanos = self.span.map_or(0, |(first, last)| last.saturating_sub(first));
        let kind = aggregate.source.kind();
        let ratio = |part: f64, whole: f64| {
            if whole > 0.0 { Cell::Float(part / whole) } else { Cell::Empty }
        };
        self.iter().map(move |(_, row)| {
            let one = Measure { sum: 0, minimum: 1, maximum: 1, spread: None };
            let Measure { minimum, maximum, spread, .. } =
                index.map_or(&one, |index| &row.measures[index]);
            let sum = sum(row);
            match aggregate.function {
                Function::Sum => Cell::of_integer(kind, sum),
                Function::Minimum => Cell::of_integer(kind, (*minimum).into()),
                Function::Maximum => Cell::of_integer(kind, (*maximum).into()),
                // Rounding down here keeps its later rounding to six decimals exact.
                Function::Average if kind == Kind::Duration => {
                    Cell::Nanoseconds(sum / u128::from(row.commands.max(1)))
                }
                Function::Average => ratio(sum as f64, row.commands as f64),
                Function::Percent => ratio(100.0 * sum as f64, total as f64),
                Function::Rate if kind == Kind::Duration => ratio(sum as f64, nanos as f64),
                Function::Rate => ratio(1e9 * sum as f64, nanos as f64),
                Function::Percentile(percent) => {
                    let value =
                        spread.as_ref().map_or(1, |spread| spread.0.value_at_percentile(percent));
                    Cell::of_integer(kind, value.min(*maximum).into())
                }
            }
        })
    }
}

/// JSON has only text for keys.
mod as_pairs {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(
        rows: &BTreeMap<Vec<Key>, Row>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_seq(rows)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<BTreeMap<Vec<Key>, Row>, D::Error> {
        Vec::deserialize(from).map(BTreeMap::from_iter)
    }
}
