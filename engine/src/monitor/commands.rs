//! The operator commands that concern reports.

use serde_json::json;

use super::running::Running;
use super::{Answer, Monitor};
use crate::Result;
use crate::report::{Cell, Change, Definition, Report, Shape};
use crate::wire::{Question, Response};

impl Monitor {
    /// `None` for a question that is not about reports.
    pub(crate) fn answer(&mut self, question: &Question) -> Option<Answer> {
        self.restore_late();
        let (command, name, definition) = match question {
            Question::Report(name) => {
                let read = self.find(name).map(|index| self.reports[index].read_later());
                return Some(self.worker.answer(|| read.map(|read| read())));
            }
            Question::Command { name, value, definition } => {
                (name.as_str(), value.as_deref().unwrap_or_default(), definition.as_deref())
            }
            _ => return None,
        };
        let name = &name.to_ascii_lowercase();
        let done = |outcome: &str| Response::said(format!("Report {name} is {outcome}"));
        Some(Answer::of(match command {
            "START" => self.start_for_operator(name, definition).map(|emptied| match emptied {
                0 => done("running"),
                _ => done(&format!("running anew; it has lost its totals of {emptied} records")),
            }),
            "STOP" => self.stop_report(name).map(|()| done("stopped")),
            "RESET" => self.reset_report(name).map(|()| done("reset")),
            "DELETE" => self.delete_report(name).map(|()| done("deleted")),
            "SHOW" => self.show_report(name),
            "DREPORTS" => Ok(self.list_reports()),
            "DMETRICS" => return Some(self.export()),
            _ => return None,
        }))
    }

    fn start_for_operator(&mut self, name: &str, text: Option<&str>) -> Result<u64> {
        let emptied = self.start_report(name, text.map(Definition::parse).transpose()?)?;
        self.note(Change::Started { name: name.into(), definition: text.map(Into::into) });
        Ok(emptied)
    }

    /// A report goes on with what it has, unless it is defined to count something else. Gives the
    /// records that it has lost so.
    pub(super) fn start_report(&mut self, name: &str, anew: Option<Definition>) -> Result<u64> {
        let known = match anew {
            Some(definition) => self.definitions.insert(definition, false)?,
            None => self.definitions.position(name)?,
        };
        let definition = self.definitions.reports[known].0.clone();
        self.note(Change::Runs(definition.clone()));
        self.has_changed = true;
        let Ok(index) = self.find(&definition.name) else {
            self.reports.push(self.begin(&definition));
            return Ok(0);
        };
        if self.reports[index].definition != definition {
            self.end_interval(index);
        }
        let report = &mut self.reports[index];
        if !definition.continues(&report.definition) {
            return Ok(self.replace(index, self.begin(&definition)));
        }
        (report.definition, report.is_stopped) = (definition, false);
        Ok(0)
    }

    /// Gives the records of the one that goes.
    fn replace(&mut self, index: usize, report: Running) -> u64 {
        let gone = std::mem::replace(&mut self.reports[index], report);
        let records = gone.records;
        self.worker.run(move || drop(gone));
        records
    }

    fn stop_report(&mut self, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.end_interval(index);
        (self.reports[index].is_stopped, self.has_changed) = (true, true);
        self.note(Change::Stopped(name.into()));
        Ok(())
    }

    fn reset_report(&mut self, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.end_interval(index);
        let mut empty = self.begin(&self.reports[index].definition);
        empty.is_stopped = self.reports[index].is_stopped;
        self.replace(index, empty);
        Ok(())
    }

    fn delete_report(&mut self, name: &str) -> Result<()> {
        let known = self.definitions.position(name)?;
        if let Ok(index) = self.find(name) {
            self.end_interval(index);
            let gone = self.reports.remove(index);
            self.worker.run(move || drop(gone));
        }
        self.definitions.reports.remove(known);
        self.has_changed = true;
        self.note(Change::Deleted(name.into()));
        Ok(())
    }

    fn show_report(&self, name: &str) -> Result<Response> {
        let text = self.definitions.reports[self.definitions.position(name)?].0.text.clone();
        let records = self.find(name).ok().map(|index| self.reports[index].records);
        Ok(Response { json: json!({ "definition": text, "records": records }), text })
    }

    fn list_reports(&self) -> Response {
        let row = |definition: &Definition| {
            let running = self.find(&definition.name).ok().map(|index| &self.reports[index]);
            let state = running
                .map_or("defined", |report| if report.is_stopped { "stopped" } else { "running" });
            vec![
                definition.name.as_str().into(),
                if definition.shape == Shape::Summary { "summary" } else { "detail" }.into(),
                state.into(),
                definition.target.map_or(Cell::Empty, |dbid| u64::from(dbid).into()),
                running.map_or(Cell::Empty, |report| report.records.into()),
                definition.title.as_str().into(),
            ]
        };
        let rows = self.definitions.reports.iter().map(|report| row(&report.0)).collect();
        let table = Report::table(&["name", "type", "state", "target", "records", "title"], rows);
        let lost = self.log.as_ref().map(|log| log.lost());
        let mut text = table.to_table();
        text.extend(
            lost.map(|lost| format!("Records that the command log could not take: {lost}\n")),
        );
        let json = json!({
            "reports": table.json_rows(),
            "command_log_lost": lost,
            "command_log": self.log.as_ref().map(|log| log.path().to_string_lossy()),
            "has_metrics": self.reports.iter().any(|one| !one.definition.exported.is_empty()),
        });
        Response { text, json }
    }
}
