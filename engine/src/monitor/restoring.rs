//! What a monitor learns from its repository of its earlier runs.

use super::Monitor;
use crate::report::{Change, Definitions, Memory};

impl Monitor {
    pub(super) fn note(&self, change: Change) {
        if let Some(history) = &self.history {
            history.note(change);
        }
    }

    /// For a repository that could not be read at the start.
    pub(super) fn restore_late(&mut self) {
        if let Some(memory) = self.history.as_ref().and_then(|history| history.late_memory()) {
            self.restore(memory);
        }
    }

    pub(super) fn restore(&mut self, Memory { definitions, operated, deleted }: Memory) {
        let supplied = Definitions::supplied();
        for (name, runs, own) in operated {
            let known = self.definitions.get(&name);
            // A file of definitions wins, as whoever has edited it expects.
            let is_from_file = known.is_some() && known != supplied.get(&name);
            if is_from_file && own.is_some() && own.as_ref() != known {
                tracing::warn!("report {name} is as this run defines it, not as an operator did");
            }
            let own = own.filter(|_| !is_from_file);
            let stored = || definitions.iter().rfind(|one| one.name == name).cloned();
            let definition = own.or_else(|| stored().filter(|_| known.is_none()));
            if !runs && self.find(&name).is_err() {
                if definition.is_some_and(|own| self.definitions.insert(own, false).is_ok()) {
                    tracing::info!(
                        "report {name} is known from the repository, and waits for START"
                    );
                }
                continue;
            }
            match self.start_report(&name, definition) {
                Ok(_) if !runs => tracing::info!(
                    "report {name} starts by itself, although an operator had stopped it"
                ),
                Ok(_) => tracing::info!("report {name} runs again, as an operator left it"),
                Err(error) => tracing::warn!("report {name} cannot run again: {error}"),
            }
        }
        for definition in definitions.into_iter().rev() {
            let name = definition.name.clone();
            if self.definitions.get(&name).is_none()
                && !deleted.contains(&name)
                && self.definitions.insert(definition, false).is_ok()
            {
                tracing::info!("report {name} is known from the repository, and waits for START");
            }
        }
    }
}
