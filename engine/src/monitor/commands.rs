//! The operator commands that concern reports.

use serde_json::json;

use super::Monitor;
use super::running::Running;
use crate::Result;
use crate::report::{Cell, Definition, Report, Shape};
use crate::wire::{Question, Response, encode};

impl Monitor {
    /// `None` for a question that is not about reports.
    pub(crate) fn answer(&mut self, question: &Question) -> Option<Vec<u8>> {
        let (command, name, definition) = match question {
            Question::Report(name) => return Some(encode(self.report(name))),
            Question::Command { name, value, definition } => {
                (name.as_str(), value.as_deref().unwrap_or_default(), definition.as_deref())
            }
            _ => return None,
        };
        let done =
            |verb| move |()| Response::said(format!("Report {} is {verb}", name.to_lowercase()));
        Some(encode(match command {
            "START" => self.start_report(name, definition).map(done("running")),
            "STOP" => self.stop_report(name).map(done("stopped")),
            "RESET" => self.reset_report(name).map(done("reset")),
            "DREPORTS" => Ok(self.list_reports()),
            _ => return None,
        }))
    }

    /// A stopped report goes on with what it has, unless it is defined anew.
    fn start_report(&mut self, name: &str, text: Option<&str>) -> Result<()> {
        let known = match text {
            Some(text) => self.definitions.insert(Definition::parse(text)?, false)?,
            None => self.definitions.position(name)?,
        };
        let definition = self.definitions.reports[known].0.clone();
        self.history.iter_mut().for_each(|history| history.remember(&definition));
        match self.find(&definition.name) {
            Ok(index) if self.reports[index].definition == definition => {
                self.reports[index].is_stopped = false
            }
            Ok(index) => {
                self.end_interval(index);
                self.reports[index] = Running::new(definition);
            }
            Err(_) => self.reports.push(Running::new(definition)),
        }
        Ok(())
    }

    fn stop_report(&mut self, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.end_interval(index);
        self.reports[index].is_stopped = true;
        Ok(())
    }

    fn reset_report(&mut self, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.end_interval(index);
        let Running { definition, is_stopped, .. } = &self.reports[index];
        self.reports[index] =
            Running { is_stopped: *is_stopped, ..Running::new(definition.clone()) };
        Ok(())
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
        Response { text, json: json!({ "reports": table.json_rows(), "command_log_lost": lost }) }
    }
}
