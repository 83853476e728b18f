//! Applies a row's derived fields: each fills in the parts that the row left
//! out, and must agree with those it gave.

use super::TraceError;
use super::row::{DERIVED, Row};
use crate::record::{Command, Field, Value};

// The first part that is absent takes the remainder of a sum.
const TIME_PARTS: &[Field] = &[Field::ProcessingTime, Field::QueueTime];
const IO_PARTS: &[Field] = &[Field::DataIos, Field::AssociatorIos, Field::WorkIos];
const CALLER_PARTS: &[Field] =
    &[Field::CpuId, Field::VmId, Field::AddressSpace, Field::UserBlockId];

/// Durations are commonly rounded to six decimals, each on its own.
const ROUNDING_NANOS: u64 = 1_000;

/// Expects the stored fields to be set already.
pub(super) fn reconcile(row: &mut Row, command: &mut Command) -> Result<(), TraceError> {
    for field in DERIVED {
        if !row.has(field) {
            continue;
        }
        match field {
            Field::TotalTime => {
                let total = row.integer(field)?;
                match_sum(row, command, field, total, TIME_PARTS, ROUNDING_NANOS)?;
            }
            Field::Ios => {
                let total = row.integer(field)?;
                match_sum(row, command, field, total, IO_PARTS, 0)?;
            }
            Field::EndTime if row.has(Field::StartTime) => match_end(row, command)?,
            Field::Date | Field::Hour if row.has(Field::StartTime) || row.has(Field::EndTime) => {
                if row.integer(field)? != command.as_record().integer(field) {
                    return Err(contradiction(row, command, field, "STRTTIME in UTC"));
                }
            }
            Field::JobId => match_text(row, command, field, &[Field::JobNumber])?,
            Field::CallerId => match_text(row, command, field, CALLER_PARTS)?,
            _ => row.set(field, command)?,
        }
    }
    Ok(())
}

/// Makes `parts` add up to `total`, give or take `tolerance`.
fn match_sum(
    row: &Row,
    command: &mut Command,
    field: Field,
    total: u64,
    parts: &[Field],
    tolerance: u64,
) -> Result<(), TraceError> {
    let record = command.as_record();
    let sum = parts.iter().map(|&part| record.integer(part)).fold(0, u64::saturating_add);
    let agrees = sum.abs_diff(total) <= tolerance;
    match (parts.iter().find(|&&part| !row.has(part)), total.checked_sub(sum)) {
        // A difference within the rounding is no evidence for a secondary part.
        (Some(&absent), Some(rest)) if absent == parts[0] || !agrees => command
            .set(absent, absent.kind().value_of(rest))
            .map(drop)
            .map_err(|error| row.error(field, error.cause)),
        _ if agrees => Ok(()),
        _ => {
            let start = (field == Field::EndTime).then_some(&Field::StartTime);
            let given = start.into_iter().chain(parts).filter(|&&part| row.has(part));
            let names: Vec<_> = given.map(|part| part.name()).collect();
            Err(contradiction(row, command, field, &names.join(" + ")))
        }
    }
}

fn match_end(row: &mut Row, command: &mut Command) -> Result<(), TraceError> {
    let (start, end) =
        (command.as_record().integer(Field::StartTime), row.integer(Field::EndTime)?);
    let elapsed =
        end.checked_sub(start).ok_or_else(|| row.error(Field::EndTime, "is before STRTTIME"))?;
    // Two stamps in whole seconds can be up to a second off the true duration.
    let tolerance = [1_000_000_000, 1_000_000]
        .into_iter()
        .find(|unit| start % unit == 0 && end % unit == 0)
        .map_or(ROUNDING_NANOS, |unit| unit - 1);
    if !row.has(Field::TotalTime) {
        return match_sum(row, command, Field::EndTime, elapsed, TIME_PARTS, tolerance);
    }
    if command.as_record().integer(Field::TotalTime).abs_diff(elapsed) > tolerance {
        return Err(contradiction(row, command, Field::EndTime, "STRTTIME + TOTDURA"));
    }
    Ok(())
}

/// Sets a field that contains others, and checks that none of them changed.
fn match_text(
    row: &mut Row,
    command: &mut Command,
    field: Field,
    parts: &[Field],
) -> Result<(), TraceError> {
    row.set(field, command)?;
    for &part in parts.iter().filter(|&&part| row.has(part)) {
        let (given, contained) = (row.text(part), command.as_record().get(part));
        let agrees = match contained {
            // Spreadsheets drop the leading zeros of a job number.
            Value::Text(number) if part == Field::JobNumber => number
                .strip_suffix(given.as_bytes())
                .is_some_and(|lead| lead.iter().all(|&digit| digit == b'0')),
            _ => contained == Value::Text(given.as_bytes()),
        };
        if !agrees {
            let cause = format!("contradicts {field}, which makes it \"{contained}\"");
            return Err(row.error(part, cause));
        }
    }
    Ok(())
}

fn contradiction(row: &Row, command: &Command, field: Field, source: &str) -> TraceError {
    let computed = command.as_record().get(field);
    row.error(field, format!("contradicts {source}, which makes it {computed}"))
}
