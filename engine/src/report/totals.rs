//! A summary's sums, in a form that can be stored and added up. The live hub, a batch run
//! and the history all make their reports from this.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::definition::{Aggregate, Definition, Function};
use super::spread::Spread;
use super::{Cell, Key, Report};
use crate::record::Kind;

/// Longer than any text of the fixed part, so that no real row can pass for it.
const OVERFLOW_LABEL: &str = "(all other keys: row limit reached)";

/// One field's values within one row. Fewer than 2^64 of them cannot overflow the sum.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Measure {
    pub sum: u128,
    pub minimum: u64,
    pub maximum: u64,
    pub spread: Option<Box<Spread>>,
    /// The row's records that have no value for the field.
    #[serde(default)]
    pub absent: u64,
}

impl Measure {
    pub fn new(ranks: bool) -> Self {
        Self { sum: 0, minimum: u64::MAX, maximum: 0, spread: ranks.then(Box::default), absent: 0 }
    }

    /// COMMANDS, of so many records.
    pub fn of_commands(commands: u64) -> Self {
        Self { sum: commands.into(), minimum: 1, maximum: 1, spread: None, absent: 0 }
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
        self.absent = self.absent.saturating_add(other.absent);
        self.minimum = self.minimum.min(other.minimum);
        self.maximum = self.maximum.max(other.maximum);
        if let (Some(spread), Some(other)) = (&mut self.spread, &other.spread) {
            other.steps().for_each(|(value, count)| spread.add(value, count));
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Row {
    pub commands: u64,
    /// In the order of `Definition::measures`.
    pub measures: Vec<Measure>,
}

impl Row {
    pub fn merge(&mut self, commands: u64, measures: &[Measure]) {
        if self.measures.is_empty() {
            self.measures = measures.to_vec();
        } else {
            self.measures.iter_mut().zip(measures).for_each(|(this, other)| this.merge(other));
        }
        self.commands = self.commands.saturating_add(commands);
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
    pub fn row(&mut self, keys: Option<Vec<Key>>) -> &mut Row {
        match keys {
            Some(keys) => self.rows.entry(keys).or_default(),
            None => self.overflow.get_or_insert_default(),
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
        let counted = rows.into_iter().zip(self.iter().map(|row| row.1.commands));
        let (rows, omitted) = rank(counted.collect(), self.rows.len(), definition);
        let (name, title) = (definition.name.clone(), definition.title.clone());
        Report { name, title, columns: definition.columns(), rows, omitted }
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
            let one = Measure::of_commands(row.commands);
            let &Measure { sum, ref minimum, ref maximum, ref spread, absent } =
                index.map_or(&one, |index| &row.measures[index]);
            let count = row.commands.saturating_sub(absent);
            match aggregate.function {
                Function::Sum => Cell::of_integer(kind, sum),
                Function::Percent => ratio(100.0 * sum as f64, total as f64),
                Function::Rate if kind == Kind::Duration => ratio(sum as f64, nanos as f64),
                Function::Rate => ratio(1e9 * sum as f64, nanos as f64),
                _ if count == 0 => Cell::Empty,
                Function::Minimum => Cell::of_integer(kind, (*minimum).into()),
                Function::Maximum => Cell::of_integer(kind, (*maximum).into()),
                // Rounding down here keeps its later rounding to six decimals exact.
                Function::Average if kind == Kind::Duration => {
                    Cell::Nanoseconds(sum / u128::from(count))
                }
                Function::Average => ratio(sum as f64, count as f64),
                Function::Percentile(percent) => {
                    let value = spread.as_ref().map_or(1, |spread| spread.value_at(percent));
                    Cell::of_integer(kind, value.min(*maximum).into())
                }
            }
        })
    }
}

/// Orders the first `keyed` rows, and cuts them to the top. Each comes with its records, and the
/// result with those of the rows that were cut.
fn rank(
    mut rows: Vec<(Vec<Cell>, u64)>,
    keyed: usize,
    definition: &Definition,
) -> (Vec<Vec<Cell>>, u64) {
    rows[..keyed].sort_by(|(a, _), (b, _)| {
        let by = |&(column, descends): &(usize, bool)| compare(&a[column], &b[column], descends);
        definition.order.iter().map(by).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    });
    let cut = rows.drain(definition.top.unwrap_or(keyed).min(keyed)..keyed);
    let omitted = cut.fold(0, |sum: u64, row| sum.saturating_add(row.1));
    (rows.into_iter().map(|row| row.0).collect(), omitted)
}

/// An empty cell comes last either way.
fn compare(a: &Cell, b: &Cell, descends: bool) -> Ordering {
    let order = match (a, b) {
        (Cell::Text(a), Cell::Text(b)) => a.cmp(b),
        (Cell::Integer(a), Cell::Integer(b)) | (Cell::Nanoseconds(a), Cell::Nanoseconds(b)) => {
            a.cmp(b)
        }
        (Cell::Float(a), Cell::Float(b)) => a.total_cmp(b),
        (Cell::Time(a), Cell::Time(b)) | (Cell::Date(a), Cell::Date(b)) => a.cmp(b),
        _ => return (*a == Cell::Empty).cmp(&(*b == Cell::Empty)),
    };
    if descends { order.reverse() } else { order }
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
