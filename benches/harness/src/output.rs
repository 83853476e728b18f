//! The results as a table, as JSON and as an HdrHistogram log.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use crate::footprint::CLIENTS;
use crate::results::{CaseResult, Row};
use crate::{Options, machine, plot};

/// Opened before the run, so that a wrong path costs no measurement.
pub struct Files(Option<[File; 3]>, fn(&[CaseResult]) -> Result<String>);

impl Files {
    pub fn create(options: &Options) -> Result<Self> {
        let (picture, draw): (_, fn(&[CaseResult]) -> _) = match options.rates {
            true => ("rates.svg", plot::rates),
            false => ("latency.svg", plot::latency),
        };
        let Some(dir) = &options.out else { return Ok(Self(None, draw)) };
        fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
        // Earlier results stay until there are new ones.
        let open = |name| {
            File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(dir.join(name))
                .with_context(|| format!("cannot write {:?}", dir.join(name)))
        };
        Ok(Self(Some([open("results.json")?, open("latency.hlog")?, open(picture)?]), draw))
    }

    pub fn write(self, results: &[CaseResult]) -> Result<()> {
        let Some(files) = self.0 else { return Ok(()) };
        let contents =
            [json(results)?.into_bytes(), histogram_log(results)?, self.1(results)?.into_bytes()];
        for (mut file, content) in files.into_iter().zip(contents) {
            file.set_len(0)
                .and_then(|()| file.write_all(&content))
                .context("cannot write the results")?;
        }
        Ok(())
    }
}

pub fn print(results: &[CaseResult], as_json: bool) -> Result<()> {
    let out = &mut std::io::stdout().lock();
    if as_json {
        return Ok(out.write_all(json(results)?.as_bytes())?);
    }
    let rows = || results.iter().flat_map(CaseResult::rows);
    let width = rows().map(|row| (row.transport.len() + 2).max(row.case.len())).max().unwrap_or(0);
    writeln!(out, "{}. Times are in nanoseconds.\n", machine::describe())?;
    write!(out, "{:width$} {:>9} {:>8} {:>10}", "", "time", "x floor", "x crossmem")?;
    writeln!(out, " {:>8} {:>8} {:>8} {:>8} {:>9}", "p50", "p99", "p99.9", "p99.99", "max")?;
    for result in results {
        writeln!(out, "{}", result.name)?;
        for Row {
            transport,
            ns,
            ratio_to_floor,
            ratio_to_crossmem,
            latency,
            least_share,
            cpu,
            ..
        } in result.rows()
        {
            write!(
                out,
                "  {transport:0$} {ns:9.1} {ratio_to_floor:8.2} {ratio_to_crossmem:10.2}",
                width - 2
            )?;
            if let Some(at) = latency {
                write!(
                    out,
                    " {:8} {:8} {:8} {:8} {:9}",
                    at.p50_ns, at.p99_ns, at.p99_9_ns, at.p99_99_ns, at.max_ns
                )?;
            }
            if let Some(cpu) = cpu {
                write!(
                    out,
                    "   receiver's CPU: {:.0}, {:.2} x crossmem",
                    cpu.receiver_cpu_ns, cpu.cpu_ratio_to_crossmem
                )?;
            }
            if let Some(share) = least_share {
                write!(out, "   slowest client: {:.0}% of an equal share", 100.0 * share)?;
            }
            writeln!(out)?;
        }
    }
    for footprint in results.iter().filter_map(|result| result.footprint) {
        let (cpu, mib) = (footprint.idle_cpu_percent, footprint.svcd_resident_kib as f64 / 1024.0);
        writeln!(
            out,
            "\nIdle with {CLIENTS} clients: svcd and the target use {cpu:.3}% of a core; svcd has {mib:.1} MiB resident."
        )?;
    }
    Ok(())
}

fn json(results: &[CaseResult]) -> Result<String> {
    let rows: Vec<Row<'_>> = results.iter().flat_map(CaseResult::rows).collect();
    Ok(serde_json::to_string_pretty(&rows)? + "\n")
}

/// One interval per round, tagged `case/transport`, in the order in which they ran.
fn histogram_log(results: &[CaseResult]) -> Result<Vec<u8>> {
    let mut intervals = Vec::new();
    for result in results {
        for series in &result.series {
            intervals.extend(
                series
                    .timed
                    .iter()
                    .map(|sample| (format!("{}/{}", result.name, series.entrant.label), sample)),
            );
        }
    }
    intervals.sort_by_key(|interval| interval.1.started);
    let origin = intervals.first().map_or(0, |interval| interval.1.started);
    let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut writer = IntervalLogWriterBuilder::new()
        .add_comment("crossmem bench: latency in nanoseconds")
        .begin_log_with(&mut log, &mut serializer)?;
    for (tag, sample) in intervals {
        let (start, length) =
            (Duration::from_nanos(sample.started - origin), Duration::from_nanos(sample.length));
        writer.write_histogram(&sample.histogram(), start, length, Tag::new(&tag))?;
    }
    Ok(log)
}
