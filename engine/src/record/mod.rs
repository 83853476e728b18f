//! The log record: what a nucleus tells the hub about one command.
//!
//! A [`Command`] is filled in and written into borrowed bytes. A [`Record`]
//! reads those bytes where they lie. [`Field`] reaches any value by name.
//!
//! ```
//! use crossmem_engine::record::{Buffer, Command, Field, Record, Value};
//! use std::time::Duration;
//!
//! let mut command = Command::new();
//! command.set_code(*b"L3").set_file(11).set_processing_time(Duration::from_micros(250));
//! command.set_file_name("EMPLOYEES")?.set_buffer(Buffer::Format, b"AA,AB.")?;
//!
//! let mut message = vec![0; command.encoded_len()];
//! command.write_to(&mut message)?;
//!
//! let record = Record::parse(&message)?;
//! assert_eq!(record.get(Field::File), Value::Number(11));
//! assert_eq!(record.get(Field::FileName), Value::Text(b"EMPLOYEES"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod command;
mod cut;
mod error;
mod field;
mod layout;
mod reader;
mod stamp;
pub(crate) mod statement;
#[cfg(feature = "text")]
pub(crate) mod text;
mod user;
mod value;

pub use command::Command;
pub use error::{RecordError, ValueError};
pub use field::Field;
pub use layout::{Buffer, FIXED_LEN, MAX_LEN, VERSION};
pub use reader::Record;
#[cfg(feature = "text")]
pub use text::UnknownField;
pub use user::UserField;
pub use value::Value;

pub(crate) use cut::{Buffers, Cut};

pub(crate) use field::Kind;
#[cfg(feature = "monitor")]
pub(crate) use layout::unpadded;
pub(crate) use stamp::Stamp;
#[cfg(feature = "trace")]
pub(crate) use value::DAY_NANOS;
