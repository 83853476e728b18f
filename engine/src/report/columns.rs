//! Reads the statements that name a summary's columns: ORDER and EXPORT.

use super::definition::{Definition, Shape};
use super::operands::{split, unknown};
use crate::record::Kind;
use crate::{Error, Result};

pub fn read_order(definition: &mut Definition, operands: &str) -> Result<()> {
    for operand in split(operands)? {
        let (name, direction) = operand.split_once(char::is_whitespace).unwrap_or((operand, ""));
        let column = find(definition, name)?;
        let descends = match direction.trim().to_ascii_uppercase().as_str() {
            "" => column >= definition.shown.len(),
            "ASC" | "ASCENDING" => false,
            "DESC" | "DESCENDING" => true,
            other => return Err(unknown("direction", other, &["ASCENDING", "DESCENDING"])),
        };
        definition.order.push((column, descends));
    }
    Ok(())
}

pub fn read_export(definition: &mut Definition, operands: &str) -> Result<()> {
    for name in split(operands)? {
        let column = find(definition, name)?;
        let aggregate = column.checked_sub(definition.shown.len());
        let kind = aggregate.map(|index| definition.aggregates[index].source.kind());
        if !matches!(kind, Some(Kind::Number | Kind::Duration)) {
            return Err(Error::invalid("EXPORT takes figures, such as SUM(COMMANDS)"));
        }
        if !definition.exported.contains(&column) {
            definition.exported.push(column);
        }
    }
    if definition.exported.len() > definition.max_series {
        return Err(Error::invalid("SERIES must allow for one series of each exported figure"));
    }
    Ok(())
}

fn find(definition: &Definition, name: &str) -> Result<usize> {
    if definition.shape != Shape::Summary {
        return Err(Error::invalid("ORDER and EXPORT are for TYPE=SUMMARY"));
    }
    let columns = definition.columns();
    let found = columns.iter().position(|column| column.eq_ignore_ascii_case(name));
    found
        .ok_or_else(|| unknown("column", name, &Vec::from_iter(columns.iter().map(String::as_str))))
}
