//! A command monitor on crossmem: log records, nucleus, hub, reports and history.
//!
//! | Module | Feature | Job |
//! |---|---|---|
//! | [`record`] | always there | The log record, written and read in place. |
//! | [`nucleus`] | always there | Logging from a monitored program. |
//! | `hub` | `hub` | Receiving records from nuclei. |
//! | `monitor` | `hub` | Running reports, history and a command log, in a hub or anywhere else. |
//! | `report` | `hub` | Report definitions, and reports as a table, CSV or JSON. |
//! | `history` | `hub` | Stored summaries. |
//! | `command_log` | `hub` | Stored records. |
//! | `operator` | `hub` | Commands and questions to a running hub or nucleus. |
//! | `deck` | `hub` | ADARUN parameters. |
//! | `trace` | `trace` | Commands from CSV or JSON Lines. |
//!
//! Both features are on by default, and both turn on `text`, which converts
//! fields to and from text. A program that only logs needs none of them.

#![forbid(unsafe_code)]
// What a nucleus shares with a hub is written whole, and has only one user without it.
#![cfg_attr(not(feature = "hub"), allow(dead_code))]

#[cfg(feature = "hub")]
pub mod command_log;
#[cfg(feature = "hub")]
pub mod deck;
mod error;
#[cfg(feature = "hub")]
pub mod history;
#[cfg(feature = "hub")]
pub mod hub;
#[cfg(feature = "hub")]
pub mod monitor;
pub mod nucleus;
#[cfg(feature = "hub")]
pub mod operator;
#[cfg(feature = "hub")]
mod parameter_file;
mod printable;
pub mod record;
#[cfg(feature = "hub")]
pub mod report;
mod rule;
#[cfg(feature = "trace")]
pub mod trace;
mod wire;

pub use error::{Error, Result};
