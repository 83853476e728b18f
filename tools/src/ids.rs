//! `crossmem ids`

use std::io::Write;

use anyhow::Result;
use crossmem::{Svc, TargetInfo};
use serde::Serialize;

use crate::bytes;
use crate::type_column::TypeColumn;

/// A longer name pushes only its own row aside.
const NAME_WIDTH: usize = 32;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// Scripts rely on these keys.
#[derive(Serialize)]
struct Row {
    id: u16,
    name: Option<String>,
    member: bool,
    r#type: Option<String>,
    nucid: u16,
    job: String,
    pid: u32,
    state: &'static str,
    local: bool,
    node: Option<String>,
    nc: u32,
    nab: u32,
    cqes_in_use: u32,
    buffers_in_use: u32,
    elastic: bool,
    max_message: usize,
    memory_limit: Option<usize>,
    bytes_in_use: u64,
    clients: u32,
    top_client: Option<u32>,
    timeouts: u64,
}

impl From<&TargetInfo> for Row {
    fn from(target: &TargetInfo) -> Self {
        Self {
            id: target.id(),
            name: target.name().map(Into::into),
            member: target.is_member(),
            r#type: target.message_type(),
            nucid: target.nucid(),
            job: target.job(),
            pid: target.pid(),
            state: if target.is_stale() { "stale" } else { "active" },
            local: target.is_local(),
            node: target.node(),
            nc: target.elements(),
            nab: target.buffers(),
            cqes_in_use: target.elements_in_use(),
            buffers_in_use: target.buffers_in_use(),
            elastic: target.memory_limit().is_some(),
            max_message: target.max_message(),
            memory_limit: target.memory_limit(),
            bytes_in_use: target.bytes_in_use(),
            clients: target.clients(),
            top_client: target.top_client(),
            timeouts: target.timeouts(),
        }
    }
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let targets = svc.targets()?;
    let mut out = std::io::stdout().lock();
    if arguments.json {
        let rows: Vec<Row> = targets.iter().map(Row::from).collect();
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?);
    }
    write_table(&mut out, &targets)
}

pub fn write_table(out: &mut impl Write, targets: &[TargetInfo]) -> Result<()> {
    let names = targets.iter().filter_map(TargetInfo::name);
    let width = names.map(|name| name.chars().count().min(NAME_WIDTH)).fold(5, usize::max);
    let types = TypeColumn::of(targets.iter().map(TargetInfo::message_type));
    writeln!(
        out,
        "{:>width$}  NUCID  STATE   LOCAL      PID      CQES/NC   BUFFERS/NAB  CLIENTS  TOP CLIENT  TIMEOUTS  BYTES/LIMIT  {}JOB",
        "ID",
        types.heading()
    )?;
    for target in targets {
        let Row {
            nucid,
            job,
            pid,
            state,
            local,
            node,
            nc,
            nab,
            cqes_in_use,
            buffers_in_use,
            clients,
            top_client,
            timeouts,
            memory_limit,
            bytes_in_use,
            ..
        } = target.into();
        let id = target.address();
        let local = if local { "yes" } else { "no" };
        let place = node.map_or(String::new(), |node| format!(" on node {node}"));
        let bytes = bytes::in_use(bytes_in_use, memory_limit);
        let top_client = top_client.map_or("-".into(), |pid| pid.to_string());
        let (cqes, buffers) = (format!("{cqes_in_use}/{nc}"), format!("{buffers_in_use}/{nab}"));
        writeln!(
            out,
            "{id:>width$}  {nucid:5}  {state:6}  {local:5}  {pid:7}  {cqes:>11}  {buffers:>12}  {clients:7}  {top_client:>10}  {timeouts:8}  {bytes:>11}  {}{job}{place}",
            types.cell(target.message_type())
        )?;
    }
    Ok(())
}
