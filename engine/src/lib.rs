//! A command monitor on crossmem: log records, nucleus, hub and reports.
//!
//! | Module | Feature | Job |
//! |---|---|---|
//! | [`record`] | always there | The log record, written and read in place. |
//! | [`nucleus`] | always there | Sending records to a hub. |
//! | `hub` | `hub` | Receiving records, and asking a hub for its reports. |
//! | `trace` | `trace` | Commands from CSV or JSON Lines. |
//! | `report` | `hub` | Reports as a table, CSV or JSON. |
//!
//! Both features are on by default, and both turn on `text`, which converts
//! fields to and from text. A program that only logs needs none of them.

#![forbid(unsafe_code)]

#[cfg(feature = "hub")]
pub mod hub;
pub mod nucleus;
#[cfg(feature = "text")]
mod printable;
pub mod record;
#[cfg(feature = "hub")]
pub mod report;
#[cfg(feature = "trace")]
pub mod trace;
