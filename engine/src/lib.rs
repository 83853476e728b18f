//! A command monitor on crossmem: log records, nucleus, hub, reports and history.
//!
//! | Module | Feature | Job |
//! |---|---|---|
//! | [`record`] | always there | The log record, written and read in place. |
//! | [`nucleus`] | always there | Logging from a monitored program. |
//! | `hub` | `monitor` | Receiving records from nuclei. |
//! | `monitor` | `monitor` | Running reports, history and a command log, in a hub or anywhere else. |
//! | `report` | `monitor` | Report definitions, and reports as a table, CSV or JSON. |
//! | `history` | `sqlite` | Stored summaries. |
//! | `command_log` | `monitor` | Stored records. |
//! | `operator` | `monitor` | Commands and questions to a running hub or nucleus. |
//! | `deck` | `monitor` | ADARUN parameters. |
//! | `trace` | `trace` | Commands from CSV, JSON Lines or PostgreSQL's logs. |
//!
//! All are on by default, and `hub` stands for `monitor` and `sqlite` together. Each turns on
//! `text`, which converts fields to and from text. A program that only logs needs none of them.

#![warn(clippy::print_stdout, clippy::print_stderr, reason = "they panic on a closed output")]
#![forbid(unsafe_code)]
// What a nucleus shares with a hub is written whole, and has only one user without it.
#![cfg_attr(not(feature = "monitor"), allow(dead_code))]

#[cfg(feature = "monitor")]
pub mod command_log;
#[cfg(feature = "monitor")]
pub mod deck;
mod error;
#[cfg(feature = "sqlite")]
pub mod history;
#[cfg(feature = "monitor")]
pub mod hub;
#[cfg(feature = "monitor")]
pub mod monitor;
pub mod nucleus;
#[cfg(feature = "monitor")]
pub mod operator;
#[cfg(feature = "monitor")]
mod parameter_file;
mod printable;
pub mod record;
#[cfg(feature = "monitor")]
pub mod report;
mod rule;
mod source;
#[cfg(feature = "trace")]
pub mod trace;
mod wire;

pub use error::{Error, Result};
