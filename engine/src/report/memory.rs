//! What a repository keeps of a monitor's reports from one run to the next.

use std::sync::Arc;

use super::Definition;

#[derive(Debug, Default)]
pub struct Memory {
    /// Every stored definition, the one that was last started at the end.
    pub definitions: Vec<Definition>,
    /// The reports that an operator has started or stopped, each with whether it was left running,
    /// and with its definition if that is the operator's own.
    pub operated: Vec<(String, bool, Option<Definition>)>,
    pub deleted: Vec<String>,
}

/// What the repository must note of a report.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
pub enum Change {
    /// It runs under this definition.
    Runs(Arc<Definition>),
    /// An operator has started it, with a definition of their own or without.
    Started {
        name: String,
        definition: Option<String>,
    },
    Stopped(String),
    Deleted(String),
}
