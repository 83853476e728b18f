//! What `top` knows, and what its user has chosen to see.

use anyhow::Result;
use crossmem::TopicInfo;
use ratatui::crossterm::event::KeyCode;

use crate::watch::{Key, OpenReport, Snapshot, TargetFigures};

/// What the lower part of the screen shows of the chosen target.
#[derive(Clone, Debug, PartialEq)]
pub enum Pane {
    Clients,
    Nuclei,
    Reports,
    Report(String),
}

/// A row of the upper part of the screen, in the order in which they are shown.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Choice {
    Target(Key),
    Topic(String),
}

pub struct State {
    /// Names the svcd.
    pub place: String,
    /// `None` before the first look.
    pub latest: Option<Result<Snapshot>>,
    earlier: Option<Snapshot>,
    /// Not an index, so that the choice stays put while others come and go.
    chosen: Option<Choice>,
    pub pane: Pane,
    /// The pane's first row, and how many it has room for. Drawing corrects both.
    pub first_row: usize,
    pub page_rows: usize,
    /// Which columns it shows of a report that is too wide.
    pub part: usize,
}

impl State {
    pub fn new(place: String) -> Self {
        Self {
            place,
            latest: None,
            earlier: None,
            chosen: None,
            pane: Pane::Clients,
            first_row: 0,
            page_rows: 1,
            part: 0,
        }
    }

    pub fn update(&mut self, snapshot: Result<Snapshot>) {
        self.earlier = self.latest.replace(snapshot).and_then(Result::ok);
        if let Some(index) = self.chosen_index() {
            self.choose(index);
        }
    }

    pub fn targets(&self) -> &[TargetFigures] {
        self.snapshot().map_or(&[], |snapshot| &snapshot.targets)
    }

    pub fn topics(&self) -> &[TopicInfo] {
        self.snapshot().map_or(&[], |snapshot| &snapshot.topics)
    }

    fn choices(&self) -> Vec<Choice> {
        let topics = self.topics().iter().map(|topic| Choice::Topic(topic.name().into()));
        self.targets().iter().map(|target| Choice::Target(target.key())).chain(topics).collect()
    }

    /// The chosen row, or its neighbour if it has gone. The topics come after the targets.
    pub fn chosen_index(&self) -> Option<usize> {
        let choices = self.choices();
        let index = choices.partition_point(|choice| Some(choice) < self.chosen.as_ref());
        Some(index.min(choices.len().checked_sub(1)?))
    }

    pub fn chosen_topic_index(&self) -> Option<usize> {
        self.chosen_index()?.checked_sub(self.targets().len())
    }

    /// That topic at the look before, and the seconds since then.
    pub fn topic_before(&self, topic: &TopicInfo) -> Option<(&TopicInfo, f64)> {
        let earlier = self.earlier.as_ref()?;
        let index = earlier.topics.binary_search_by_key(&topic.name(), TopicInfo::name).ok()?;
        Some((&earlier.topics[index], (self.snapshot()?.taken - earlier.taken).as_secs_f64()))
    }

    pub fn chosen(&self) -> Option<&TargetFigures> {
        self.targets().get(self.chosen_index()?)
    }

    /// The same run of `target` at the look before, and the seconds since then.
    pub fn before(&self, target: &TargetFigures) -> Option<(&TargetFigures, f64)> {
        let earlier = self.earlier.as_ref()?;
        let index = earlier.targets.binary_search_by_key(&target.key(), TargetFigures::key).ok()?;
        let (before, elapsed) = (&earlier.targets[index], self.snapshot()?.taken - earlier.taken);
        (before.entry.token == target.entry.token).then_some((before, elapsed.as_secs_f64()))
    }

    pub fn open_report(&self) -> Option<OpenReport> {
        let Pane::Report(name) = &self.pane else { return None };
        Some(OpenReport { hub: self.chosen()?.entry.token, name: name.clone() })
    }

    /// Those of the chosen target, in the order in which Tab visits them.
    pub fn panes(&self) -> Vec<Pane> {
        let mut panes = vec![Pane::Clients];
        if let Some(hub) = self.chosen().and_then(|target| target.hub.as_ref()) {
            panes.extend([Pane::Nuclei, Pane::Reports]);
            let reports = hub.iter().flat_map(|hub| &hub.reports);
            panes.extend(reports.map(|report| Pane::Report(report.name.clone())));
        }
        panes
    }

    pub fn press(&mut self, key: KeyCode) {
        let index = self.chosen_index().unwrap_or(0);
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.choose(index.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.choose(index + 1),
            KeyCode::Home => self.choose(0),
            KeyCode::End => self.choose(self.choices().len().saturating_sub(1)),
            KeyCode::Tab | KeyCode::BackTab => {
                let panes = self.panes();
                let now = panes.iter().position(|pane| *pane == self.pane).unwrap_or(0);
                let step = if key == KeyCode::Tab { 1 } else { panes.len() - 1 };
                self.show(panes[(now + step) % panes.len()].clone());
            }
            KeyCode::PageDown => self.first_row += self.page_rows,
            KeyCode::PageUp => self.first_row = self.first_row.saturating_sub(self.page_rows),
            KeyCode::Right => self.part += 1,
            KeyCode::Left => self.part = self.part.saturating_sub(1),
            _ => {}
        }
    }

    fn choose(&mut self, index: usize) {
        let Some(choice) = self.choices().into_iter().nth(index) else { return };
        let is_hub = self.targets().get(index).is_some_and(|target| target.hub.is_some());
        let has_moved = self.chosen.replace(choice) != self.chosen;
        if has_moved || (!is_hub && self.pane != Pane::Clients) {
            self.show(Pane::Clients);
        }
    }

    fn show(&mut self, pane: Pane) {
        (self.pane, self.first_row, self.part) = (pane, 0, 0);
    }

    fn snapshot(&self) -> Option<&Snapshot> {
        self.latest.as_ref()?.as_ref().ok()
    }
}
