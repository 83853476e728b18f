//! Reads the statements that define reports.

use std::ops::RangeInclusive;

use super::definition::{Aggregate, Definition, Definitions, Function, Shape};
use super::operands::{is_name_letter, split, unknown, unquote};
use super::{columns, rule_syntax, summary};
use crate::printable::quote;
use crate::record::text::nearest;
use crate::record::{Field, Kind, UserField};
use crate::rule::{Rule, Values};
use crate::source::Source;
use crate::{Error, Result};

const STATEMENTS: [&str; 16] = [
    "REPORT",
    "DISPLAY",
    "SUM",
    "AVERAGE",
    "MINIMUM",
    "MAXIMUM",
    "PERCENT",
    "RATE",
    "PERCENTILE",
    "RULE",
    "ORDER",
    "EXPORT",
    "FIELD",
    "INPUT",
    "START",
    "STOP",
];
const MAX_COLUMNS: usize = 128;
const MAX_TEXT_BYTES: usize = 16 * 1024;
const MAX_FIELDS: usize = 1024;
const DEFAULT_SERIES: u64 = 100;

/// The report whose statements are being read.
struct Draft {
    line: usize,
    definition: Definition,
    starts: bool,
    used_fields: Vec<String>,
    /// The statements that name columns, which may come before them: line, name and operands.
    on_columns: Vec<(usize, String, String)>,
}

struct Reader<'a> {
    definitions: &'a mut Definitions,
    draft: Option<Draft>,
    defined: Vec<String>,
}

pub fn read(lines: &[String], definitions: &mut Definitions) -> Result<()> {
    let mut reader = Reader { definitions, draft: None, defined: Vec::new() };
    let mut lines = (1..).zip(lines.iter().map(|line| without_sequence_number(line).trim()));
    let mut next = || lines.find(|(_, text)| !text.is_empty() && !text.starts_with(['*', '#']));
    while let Some((line, text)) = next() {
        let mut text = text.to_owned();
        while text.ends_with(',')
            && let Some((_, more)) = next()
        {
            text += more;
        }
        let (name, operands) = text.split_once(char::is_whitespace).unwrap_or((&text, ""));
        let name = name.to_ascii_uppercase();
        if matches!(name.as_str(), "REPORT" | "START" | "STOP") {
            reader.finish_report()?;
        }
        let read = reader.read_statement(line, &name, operands.trim());
        read.map_err(|error| error.within(format!("line {line}")))?;
    }
    reader.finish_report()
}

/// Columns 73 to 80 of a card.
fn without_sequence_number(line: &str) -> &str {
    let is_number = |tail: &str| tail.len() == 8 && tail.bytes().all(|byte| byte.is_ascii_digit());
    line.split_at_checked(72)
        .filter(|card| is_number(card.1) && card.0.ends_with(' '))
        .map_or(line, |card| card.0)
}

impl Reader<'_> {
    fn read_statement(&mut self, line: usize, name: &str, operands: &str) -> Result<()> {
        let text = format!("{name} {operands}\n");
        let function = match name {
            "FIELD" => return self.read_field(operands, text),
            "INPUT" => return self.read_input(operands),
            "START" | "STOP" => {
                return split(operands)?.into_iter().try_for_each(|report| {
                    let index = self.definitions.position(report)?;
                    self.definitions.reports[index].1 = name == "START";
                    Ok(())
                });
            }
            "REPORT" => return self.begin_report(line, operands),
            "DISPLAY" | "RULE" | "ORDER" | "EXPORT" => None,
            "SUM" => Some(Function::Sum),
            "AVERAGE" | "AVG" => Some(Function::Average),
            "MINIMUM" | "MIN" => Some(Function::Minimum),
            "MAXIMUM" | "MAX" => Some(Function::Maximum),
            "PERCENT" => Some(Function::Percent),
            "RATE" => Some(Function::Rate),
            "PERCENTILE" => Some(Function::Percentile(0.0)),
            _ => return Err(unknown("statement", name, &STATEMENTS)),
        };
        self.draft()?.definition.text += &text;
        if name == "RULE" {
            let (field, condition) = rule_syntax::split_field(operands);
            let rule = rule_syntax::read(self.source(field)?, condition)?;
            self.draft()?.definition.rules.push(rule);
        } else if matches!(name, "ORDER" | "EXPORT") {
            self.draft()?.on_columns.push((line, name.into(), operands.into()));
        } else if let Some(function) = function {
            self.read_aggregates(function, operands)?;
        } else {
            for field in split(operands)? {
                let source = self.source(field)?;
                let shown = &mut self.draft()?.definition.shown;
                shown.extend((!shown.contains(&source)).then_some(source));
            }
        }
        let definition = &self.draft()?.definition;
        if definition.shown.len() + definition.aggregates.len() > MAX_COLUMNS
            || definition.text.len() > MAX_TEXT_BYTES
        {
            return Err(Error::invalid(format!(
                "a report has at most {MAX_COLUMNS} columns, and {MAX_TEXT_BYTES} bytes of statements"
            )));
        }
        Ok(())
    }

    fn draft(&mut self) -> Result<&mut Draft> {
        self.draft.as_mut().ok_or_else(|| Error::invalid("a REPORT statement must come first"))
    }

    fn source(&mut self, name: &str) -> Result<Source> {
        let user = self.definitions.fields.iter().find(|field| field.0.eq_ignore_ascii_case(name));
        let Some((name, field, statement)) = user.cloned() else {
            return self.supplied_source(name);
        };
        let used = &mut self.draft()?.used_fields;
        used.extend((!used.contains(&statement)).then_some(statement));
        Ok(Source::User(name, field))
    }

    fn supplied_source(&mut self, name: &str) -> Result<Source> {
        let interval = self.draft()?.definition.interval;
        let derived = [
            Source::Statement,
            Source::SqlState,
            Source::Minute,
            Source::Interval(interval.unwrap_or(0)),
        ];
        match derived.iter().find(|source| source.name().eq_ignore_ascii_case(name)) {
            Some(Source::Interval(0)) => {
                Err(Error::invalid("the field INTERVAL needs its length: REPORT INTERVAL=seconds"))
            }
            Some(source) => Ok(source.clone()),
            None => name.parse().map(Source::Standard).map_err(|error| {
                let derived = derived.iter().map(Source::name);
                let known = Vec::from_iter(Field::ALL.iter().map(|f| f.name()).chain(derived));
                match nearest(name, known.iter().copied()).map(Field::from_name) {
                    Some(Some(_)) => Error::invalid(error),
                    _ => unknown("field", name, &known),
                }
            }),
        }
    }

    fn begin_report(&mut self, line: usize, operands: &str) -> Result<()> {
        let known = [
            "NAME",
            "TYPE",
            "TITLE",
            "TARGET",
            "ROWS",
            "TOP",
            "SERIES",
            "WORST",
            "HISTORY",
            "INTERVAL",
            "AUTOSTART",
        ];
        let options = Options::read(operands, &known)?;
        let title = options.get("TITLE").map(unquote).unwrap_or_default();
        let name = match options.get("NAME").map(unquote) {
            Some(name) => checked_name(&name)?.to_ascii_lowercase(),
            None => {
                name_from(&title).unwrap_or_else(|| format!("report-{}", self.defined.len() + 1))
            }
        };
        if self.defined.contains(&name) {
            return Err(Error::invalid(format!(
                "there is already a report {name}; give this one another NAME"
            )));
        }
        self.defined.push(name.clone());
        let is_for_all =
            options.get("TARGET").is_some_and(|target| target.eq_ignore_ascii_case("ALL"));
        let target = if is_for_all { None } else { options.number("TARGET", 1..=65_535)? };
        let for_target = target.map(|dbid| Rule {
            source: Source::Standard(Field::Dbid),
            values: Values::Integers(vec![(dbid, dbid)]),
            is_negated: false,
        });
        let is_summary = options.choice("TYPE", "SUMMARY", "DETAIL")?;
        // Named in full, so that the text means the same wherever it is read.
        let others =
            options.0.iter().filter(|option| !["NAME", "AUTOSTART"].contains(&option.0.as_str()));
        let others: String = others.map(|(key, value)| format!(",{key}={value}")).collect();
        let definition = Definition {
            text: format!("REPORT NAME={name}{others}\n"),
            name,
            title,
            shape: if is_summary { Shape::Summary } else { Shape::Detail { worst: None } },
            target: target.map(|dbid| dbid as u16),
            shown: Vec::new(),
            aggregates: Vec::new(),
            rules: for_target.into_iter().collect(),
            max_rows: options.number("ROWS", 1..=1_000_000)?.map(|rows| rows as usize),
            order: Vec::new(),
            top: options.number("TOP", 1..=1_000_000)?.map(|rows| rows as usize),
            exported: Vec::new(),
            max_series: options.number("SERIES", 1..=10_000)?.unwrap_or(DEFAULT_SERIES) as usize,
            has_history: is_summary && options.choice("HISTORY", "YES", "NO")?,
            interval: options.number("INTERVAL", 1..=86_400)?.map(|seconds| seconds as u32),
        };
        let starts = options.choice("AUTOSTART", "YES", "NO")?;
        if !is_summary && definition.top.is_some() {
            return Err(Error::invalid(
                "TOP is for TYPE=SUMMARY; a detail report takes WORST and ROWS",
            ));
        }
        let (used_fields, on_columns) = Default::default();
        self.draft = Some(Draft { line, definition, starts, used_fields, on_columns });
        if let Some(field) = options.get("WORST") {
            let source = self.source(field)?;
            if is_summary || source.kind() == Kind::Text {
                return Err(Error::invalid(
                    "WORST is for TYPE=DETAIL, and takes a field that is not text",
                ));
            }
            self.draft()?.definition.shape = Shape::Detail { worst: Some(source) };
        }
        Ok(())
    }

    fn read_aggregates(&mut self, function: Function, operands: &str) -> Result<()> {
        let mut fields = split(operands)?;
        let mut functions = vec![function];
        if matches!(function, Function::Percentile(_)) {
            let percent = |operand: &&str| operand.parse::<f64>().ok();
            let percents: Vec<f64> = fields.iter().filter_map(percent).collect();
            fields.retain(|operand| percent(operand).is_none());
            let is_sound = |percent: &f64| *percent > 0.0 && *percent <= 100.0;
            if fields.is_empty() || percents.is_empty() || !percents.iter().all(is_sound) {
                return Err(Error::invalid(
                    "PERCENTILE takes fields, and numbers above 0 and up to 100: PERCENTILE ADADURA,50,99.9",
                ));
            }
            functions =
                percents.into_iter().take(MAX_COLUMNS + 1).map(Function::Percentile).collect();
        }
        for field in fields.into_iter().take(MAX_COLUMNS + 1) {
            let source = self.source(field)?;
            let is_extreme = matches!(function, Function::Minimum | Function::Maximum);
            match source.kind() {
                Kind::Number | Kind::Duration => {}
                Kind::Time | Kind::Date if is_extreme => {}
                _ => {
                    return Err(Error::invalid(format!(
                        "{} is not a number or a duration",
                        source.name()
                    )));
                }
            }
            let definition = &mut self.draft()?.definition;
            if definition.shape != Shape::Summary {
                return Err(Error::invalid(
                    "only TYPE=SUMMARY adds up; a detail report takes DISPLAY",
                ));
            }
            for &function in &functions {
                let aggregate = Aggregate { function, source: source.clone() };
                definition
                    .aggregates
                    .extend((!definition.aggregates.contains(&aggregate)).then_some(aggregate));
            }
        }
        Ok(())
    }

    fn finish_report(&mut self) -> Result<()> {
        let Some(Draft { line, mut definition, starts, used_fields, on_columns }) =
            self.draft.take()
        else {
            return Ok(());
        };
        definition.text.insert_str(0, &used_fields.concat());
        if definition.shape == Shape::Summary && definition.aggregates.is_empty() {
            let count =
                Aggregate { function: Function::Sum, source: Source::Standard(Field::Commands) };
            definition.aggregates.push(count);
        }
        for (line, name, operands) in on_columns {
            let read = if name == "ORDER" { columns::read_order } else { columns::read_export };
            read(&mut definition, &operands)
                .map_err(|error| error.within(format!("line {line}")))?;
        }
        let most_rows = summary::most_rows(&definition);
        let checked = if definition.shown.is_empty() && definition.aggregates.is_empty() {
            Err(Error::invalid("a detail report needs a DISPLAY statement"))
        } else if definition.max_rows > Some(most_rows) {
            Err(Error::invalid(format!("with these columns, ROWS can be at most {most_rows}")))
        } else {
            self.definitions.insert(definition, starts).map(drop)
        };
        checked.map_err(|error| error.within(format!("line {line}")))
    }

    fn read_field(&mut self, operands: &str, statement: String) -> Result<()> {
        let options = Options::read(operands, &["NAME", "OFFSET", "LENGTH", "TYPE"])?;
        let is_text = options.choice("TYPE", "TEXT", "NUMBER")?;
        let offset = options.number("OFFSET", 0..=30_000)?;
        let len = options.number("LENGTH", 1..=if is_text { 256 } else { 8 })?;
        let (Some(name), Some(offset), Some(len)) = (options.get("NAME"), offset, len) else {
            return Err(Error::invalid("FIELD needs NAME, OFFSET and LENGTH"));
        };
        let name = checked_name(name)?.to_ascii_uppercase();
        if Field::from_name(&name).is_some() || self.definitions.field(&name).is_some() {
            return Err(Error::invalid(format!("there is already a field {name}")));
        }
        if self.definitions.fields.len() == MAX_FIELDS {
            return Err(Error::invalid(format!("there are more than {MAX_FIELDS} fields")));
        }
        let make = if is_text { UserField::text } else { UserField::number };
        self.definitions.fields.push((name, make(offset as u16, len as u16), statement));
        Ok(())
    }

    fn read_input(&mut self, operands: &str) -> Result<()> {
        let options = Options::read(operands, &["FILETYPE", "LIMIT"])?;
        if options.get("FILETYPE").is_some_and(|kind| !kind.eq_ignore_ascii_case("SEQUENTIAL")) {
            return Err(Error::invalid("FILETYPE must be SEQUENTIAL"));
        }
        self.definitions.input_limit = options.number("LIMIT", 1..=u64::MAX)?;
        Ok(())
    }
}

/// Operands of the form `KEY=value`.
struct Options<'a>(Vec<(String, &'a str)>);

impl<'a> Options<'a> {
    fn read(operands: &'a str, known: &[&str]) -> Result<Self> {
        let mut options = Self(Vec::new());
        for operand in if operands.is_empty() { Vec::new() } else { split(operands)? } {
            let (key, value) = operand.split_once('=').unwrap_or((operand, ""));
            let key = key.trim().to_ascii_uppercase();
            if !known.contains(&key.as_str()) {
                return Err(unknown("operand", &key, known));
            }
            if value.is_empty() || options.get(&key).is_some() {
                return Err(Error::invalid(format!("{key} must be given once, as {key}=value")));
            }
            options.0.push((key, value.trim()));
        }
        Ok(options)
    }

    fn get(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|option| option.0 == key).map(|option| option.1)
    }

    fn number(&self, key: &str, range: RangeInclusive<u64>) -> Result<Option<u64>> {
        let read = |value: &str| {
            value.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
                let (value, least, most) = (quote(value), range.start(), range.end());
                Error::invalid(format!("{key} is {value}, but must be from {least} to {most}"))
            })
        };
        self.get(key).map(read).transpose()
    }

    /// True for the default.
    fn choice(&self, key: &str, default: &str, other: &str) -> Result<bool> {
        match self.get(key).unwrap_or(default) {
            value if value.eq_ignore_ascii_case(default) => Ok(true),
            value if value.eq_ignore_ascii_case(other) => Ok(false),
            value => Err(Error::invalid(format!(
                "{key} is {}, but must be {default} or {other}",
                quote(value)
            ))),
        }
    }
}

fn checked_name(name: &str) -> Result<&str> {
    if name.len() <= 64
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(is_name_letter)
    {
        return Ok(name);
    }
    Err(Error::invalid(format!(
        "NAME is {}, but must be up to 64 letters, digits, - and _",
        quote(name)
    )))
}

fn name_from(title: &str) -> Option<String> {
    let words =
        title.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("-").to_ascii_lowercase();
    checked_name(&name).is_ok().then_some(name)
}
