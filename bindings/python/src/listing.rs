//! `targets`, `topics`, their entries, and `wait_for`.

use std::path::PathBuf;
use std::time::Duration;

use pyo3::prelude::*;

use crate::blocking::Deadline;
use crate::errors::OrRaise;
use crate::options;

/// A target, as it stood when it was listed.
#[pyclass(frozen, get_all, module = "crossmem")]
#[derive(Debug)]
pub struct TargetInfo {
    /// Its name, if it has one.
    name: Option<String>,
    /// Its ID, or 0 if it has a name.
    id: u16,
    /// Its number in a cluster that shares the ID, or 0.
    nucid: u16,
    /// Whether others can share its name.
    member: bool,
    /// Its codec and type name, if it states any.
    r#type: Option<String>,
    /// Its process, or for one on another node the gateway's.
    pid: u32,
    /// Its job name.
    job: String,
    /// The node that it runs on, if that is not this one.
    node: Option<String>,
    /// Whether it has died and left its ID taken.
    stale: bool,
    /// How many are connected.
    clients: u32,
}

#[pymethods]
impl TargetInfo {
    fn __repr__(&self) -> String {
        format!("<crossmem.{self:?}>")
    }
}

/// Lists the targets, with an entry for each member.
#[pyfunction]
#[pyo3(signature = (*, directory=None, svc=249))]
pub fn targets(py: Python<'_>, directory: Option<PathBuf>, svc: i64) -> PyResult<Vec<TargetInfo>> {
    let svc = options::svc(directory, svc)?.on_demand(true);
    let info = |target: &crossmem::TargetInfo| TargetInfo {
        name: target.name().map(Into::into),
        id: target.id(),
        nucid: target.nucid(),
        member: target.is_member(),
        r#type: target.message_type(),
        pid: target.pid(),
        job: target.job(),
        node: target.node(),
        stale: target.is_stale(),
        clients: target.clients(),
    };
    Ok(py.detach(|| svc.targets()).or_raise()?.iter().map(info).collect())
}

/// A topic, as it stood when it was listed.
#[pyclass(frozen, get_all, module = "crossmem")]
#[derive(Debug)]
pub struct TopicInfo {
    /// Its name.
    name: String,
    /// Its codec and type name, if it states any.
    r#type: Option<String>,
    /// How many live.
    publishers: usize,
    /// How many live.
    subscribers: usize,
    /// How many have been published.
    messages: u64,
    /// The bytes of shared memory that it takes.
    memory: u64,
}

#[pymethods]
impl TopicInfo {
    fn __repr__(&self) -> String {
        format!("<crossmem.{self:?}>")
    }
}

/// Lists the topics that have a publisher or a subscriber.
#[pyfunction]
#[pyo3(signature = (*, directory=None, svc=249))]
pub fn topics(py: Python<'_>, directory: Option<PathBuf>, svc: i64) -> PyResult<Vec<TopicInfo>> {
    let svc = options::svc(directory, svc)?.on_demand(true);
    let info = |topic: &crossmem::TopicInfo| TopicInfo {
        name: topic.name().into(),
        r#type: topic.message_type(),
        publishers: topic.publishers().count(),
        subscribers: topic.subscribers().count(),
        messages: topic.messages(),
        memory: topic.memory(),
    };
    Ok(py.detach(|| svc.topics()).or_raise()?.iter().map(info).collect())
}

/// Waits until a target has this name or ID, and raises `NotActive` after `timeout`.
#[pyfunction]
#[pyo3(signature = (id, /, *, timeout=None, directory=None, svc=249))]
pub fn wait_for(
    id: &Bound<'_, PyAny>,
    timeout: Option<f64>,
    directory: Option<PathBuf>,
    svc: i64,
) -> PyResult<()> {
    let (address, svc) = (options::address(id)?, options::svc(directory, svc)?);
    let patience =
        timeout.map_or(Ok(Duration::MAX), |timeout| options::seconds("timeout", timeout))?;
    let look = |slice: Duration| svc.wait_for(address.clone(), slice.min(patience));
    Deadline::after(None)?.wait_for_target(id.py(), None, patience, look)
}
