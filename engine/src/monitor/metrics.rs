//! DMETRICS: the figures that reports export.

use serde_json::{Value, json};

use super::{Answer, Monitor};
use crate::report::{Definition, Report};
use crate::wire::Response;

impl Monitor {
    pub(super) fn export(&mut self) -> Answer {
        let exporting = self.reports.iter_mut().filter(|one| !one.definition.exported.is_empty());
        let jobs = Vec::from_iter(exporting.map(|one| (one.definition.clone(), one.read_later())));
        self.worker.answer(move || {
            let (mut text, mut reports) = (String::new(), Vec::new());
            for (definition, read) in jobs {
                let (figures, entry) = exported(&definition, &read());
                text += &format!("{}\n{}", definition.name, figures.to_table());
                reports.push(entry);
            }
            Ok(Response { text, json: json!({ "reports": reports }) })
        })
    }
}

/// The keys and exported figures of as many of the first rows as SERIES allows.
fn exported(definition: &Definition, report: &Report) -> (Report, Value) {
    let keys = definition.shown.len();
    let chosen = Vec::from_iter((0..keys).chain(definition.exported.iter().copied()));
    let columns = definition.columns();
    let columns = Vec::from_iter(chosen.iter().map(|&column| columns[column].as_str()));
    let rows = report.rows().take(definition.max_series / definition.exported.len());
    let rows = rows.map(|row| chosen.iter().map(|&column| row[column].clone()).collect());
    let figures = Report::table(&columns, rows.collect());
    let entry = json!({
        "name": definition.name,
        "keys": columns[..keys],
        "figures": columns[keys..],
        "rows": figures.json_rows(),
        "rows_left_out": report.rows().len() - figures.rows().len(),
    });
    (figures, entry)
}
