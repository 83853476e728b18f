//! Commands and questions to a running hub or nucleus.
//!
//! ```no_run
//! use crossmem_engine::operator::Operator;
//!
//! let hub = Operator::new(&crossmem::Svc::default(), 202);
//! print!("{}", hub.command("DCLIENT=ALL")?.to_text());
//! let report = hub.report("summary-by-file")?;
//! # Ok::<(), crossmem_engine::Error>(())
//! ```

use std::time::{Duration, Instant};

use crossmem::{Address, Client, Element, ElementState, Svc};
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::report::{Cell, Definition, Definitions, Report, unknown};
pub use crate::wire::Response;
use crate::wire::{self, Question};
use crate::{Error, Result};

/// Each with what it takes after `=`, if anything.
const COMMANDS: [(&str, Option<&str>); 15] = [
    ("ADAEND", None),
    ("CANCEL", None),
    ("DCLIENT", Some("ALL or a DBID")),
    ("DCQ", None),
    ("DELETE", Some("a report's name")),
    ("DMETRICS", None),
    ("DNC", None),
    ("DREPORTS", None),
    ("RESET", Some("a report's name")),
    ("REVIEWHUBID", Some("a hub's ID or name")),
    ("SHOW", Some("a report's name")),
    ("START", Some("a report's name")),
    ("STARTCLIENT", Some("ALL or a DBID")),
    ("STOP", Some("a report's name")),
    ("STOPCLIENT", Some("ALL or a DBID")),
];
const QUEUE_MESSAGE_ID: &str = "AREV07";
/// How long a change order waits for the nuclei to take it up.
const ORDER_PATIENCE: Duration = Duration::from_secs(3);

/// Speaks to one hub or nucleus. Its commands get through a full queue.
#[derive(Clone, Debug)]
#[must_use]
pub struct Operator {
    svc: Svc,
    target: Address,
    nucid: Option<u16>,
    timeout: Duration,
    definitions: Option<Definitions>,
}

impl Operator {
    /// For the target with this ID.
    pub fn new(svc: &Svc, id: u16) -> Self {
        Self::at(svc, &id.into())
    }

    /// For the target with this ID or name.
    pub fn at(svc: &Svc, target: &Address) -> Self {
        Self {
            svc: svc.clone(),
            target: target.clone(),
            nucid: None,
            timeout: Duration::from_secs(30),
            definitions: None,
        }
    }

    /// One member of a cluster. A cluster takes no command without it.
    pub fn nucid(self, nucid: u16) -> Self {
        Self { nucid: Some(nucid), ..self }
    }

    /// How long to wait for each answer. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes `START=name` take the report's definition from these.
    pub fn definitions(self, definitions: Definitions) -> Self {
        Self { definitions: Some(definitions), ..self }
    }

    /// A report that has been started, as it stands at one moment.
    pub fn report(&self, name: &str) -> Result<Report> {
        self.ask(&self.connect()?, &Question::Report(name.into()))
    }

    /// Runs a command such as `DCLIENT=ALL`, in any letter case.
    ///
    /// # Errors
    /// If the command is unknown, or the target refuses it or cannot be reached.
    pub fn command(&self, text: &str) -> Result<Response> {
        let (name, value) = parse(text)?;
        if matches!(name, "DNC" | "DCQ") {
            return Ok(show_queue(&self.queue()?, name == "DCQ"));
        }
        let definition = match (&self.definitions, value) {
            (Some(known), Some(report)) if name == "START" => {
                Some(known.reports[known.position(report)?].0.text.clone())
            }
            _ => None,
        };
        let target = self.connect()?;
        let question =
            Question::Command { name: name.into(), value: value.map(Into::into), definition };
        let mut response: Response = self.ask(&target, &question)?;
        if name.starts_with("START") || name.starts_with("STOP") || name == "DELETE" {
            let stragglers = self.await_nuclei(&target)?;
            if let Some(object) = response.json.as_object_mut() {
                object.insert("pending".into(), stragglers.into());
            }
            if stragglers > 0 {
                response.text +=
                    &format!("\nClients that have yet to take up the order: {stragglers}");
            }
        }
        Ok(response)
    }

    /// How many records a running report would lose if this command defined it anew.
    ///
    /// # Errors
    /// If the command is unknown, or the target cannot be reached.
    pub fn records_at_stake(&self, text: &str) -> Result<u64> {
        let (("START", Some(name)), Some(known)) = (parse(text)?, &self.definitions) else {
            return Ok(0);
        };
        let new = &known.reports[known.position(name)?].0;
        let shown = match self.command(&format!("SHOW={name}")) {
            // It knows no such report, or is too old to show one.
            Err(error) if error.is_invalid() => return Ok(0),
            shown => shown?.json,
        };
        let old = Definition::parse(shown["definition"].as_str().unwrap_or_default());
        let goes_on = old.is_ok_and(|old| new.continues(&old));
        Ok(shown["records"].as_u64().filter(|_| !goes_on).unwrap_or(0))
    }

    /// Gives how many have yet to take up the newest orders.
    fn await_nuclei(&self, hub: &Client) -> Result<usize> {
        let started = Instant::now();
        loop {
            let stragglers = self.ask(hub, &Question::Stragglers)?;
            if stragglers == 0 || started.elapsed() >= ORDER_PATIENCE {
                return Ok(stragglers);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// An order must not go to whichever member svcd would pick.
    fn member(&self) -> Result<Option<u16>> {
        if self.nucid.is_none() {
            let mut members = self.svc.targets()?;
            members.retain(|target| target.address() == self.target && !target.is_stale());
            if members.len() > 1 && self.target.name().is_some() {
                let why = "has several members; give each that takes commands a name of its own";
                return Err(Error::invalid(format!("{} {why}", self.target)));
            } else if members.len() > 1 {
                let nucids =
                    Vec::from_iter(members.iter().map(|member| member.nucid().to_string()))
                        .join(", ");
                return Err(Error::invalid(format!(
                    "{} is a cluster; name one of its NUCIDs: {nucids}",
                    self.target
                )));
            }
        }
        Ok(self.nucid)
    }

    fn queue(&self) -> Result<Vec<Element>> {
        if let Address::Id(id) = self.target {
            return Ok(self.svc.queue(id, self.member()?)?);
        }
        // For its errors.
        drop(self.connect()?);
        let listed = self.svc.targets()?.into_iter().find(|target| target.address() == self.target);
        Ok(listed.map(|target| self.svc.queue_of(&target)).transpose()?.unwrap_or_default())
    }

    fn connect(&self) -> Result<Client> {
        Ok(wire::connect(&self.svc, &self.target, self.member()?)?)
    }

    fn ask<T: DeserializeOwned>(&self, target: &Client, question: &Question) -> Result<T> {
        wire::ask(target, question, self.timeout, || false)
    }
}

fn parse(text: &str) -> Result<(&'static str, Option<&str>)> {
    let (word, value) =
        text.split_once('=').map_or((text, None), |(word, value)| (word, Some(value.trim())));
    let Some(&(name, takes)) =
        COMMANDS.iter().find(|command| command.0.eq_ignore_ascii_case(word.trim()))
    else {
        return Err(unknown("command", word, &COMMANDS.map(|command| command.0)));
    };
    match (takes, value) {
        (None, Some(_)) => Err(Error::invalid(format!("{name} takes no value"))),
        (Some(takes), None | Some("")) if name != "DCLIENT" => {
            Err(Error::invalid(format!("{name}= takes {takes}")))
        }
        _ => Ok((name, value)),
    }
}

fn show_queue(elements: &[Element], lists: bool) -> Response {
    let is_queued =
        |element: &&Element| matches!(element.state(), ElementState::Posted | ElementState::Called);
    let queued = elements.iter().filter(is_queued).count();
    if !lists {
        return Response {
            text: format!("Queued requests: {queued}"),
            json: json!({ "queued": queued }),
        };
    }
    let mut users = std::collections::BTreeMap::new();
    let row = |element: &Element| {
        let uid = element.uid();
        let user = users.entry(uid).or_insert_with(|| {
            nix::unistd::User::from_uid(uid.into())
                .ok()
                .flatten()
                .map_or(uid.to_string(), |user| user.name)
        });
        let (request, status) = match element.state() {
            ElementState::Posted => ("POST", "QUEUED"),
            ElementState::Called => ("CALL", "QUEUED"),
            ElementState::Answered => ("CALL", "ANSWERED"),
            _ => ("", "LOANED"),
        };
        let texts = [&element.job(), user, &format!("{uid:08X}"), request, status].map(Cell::from);
        let numbers =
            [element.sequence().map_or(Cell::Empty, Cell::from), u64::from(element.pid()).into()];
        numbers.into_iter().chain(texts).collect()
    };
    let columns = ["sequence", "pid", "job", "user", "user_hex", "request", "status"];
    let table = Report::table(&columns, elements.iter().map(row).collect());
    let next = elements.iter().find(is_queued).and_then(Element::sequence);
    let shown = next.map_or("none is queued".into(), |next| next.to_string());
    Response {
        text: format!(
            "Next expected sequence number: {shown}\n{}{QUEUE_MESSAGE_ID} End of the queue\n",
            table.to_table()
        ),
        json: json!({
            "message_id": QUEUE_MESSAGE_ID, "next_sequence": next, "queued": queued,
            "requests": table.json_rows(),
        }),
    }
}
