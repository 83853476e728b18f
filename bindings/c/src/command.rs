//! Filling in a log record. Fields go by name, so a new one needs no change to the header.

use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::time::{Duration, UNIX_EPOCH};

use crossmem_engine::record::{Command, Field, Value};

use crate::arguments::{bytes, close, required, string};
use crate::request::{crossmem_request, peer};
use crate::status::{Failure, Result, give, run};
use crate::target::crossmem_target;

/// The description of one command, for `crossmem_nucleus_log`. Reuse it.
pub struct crossmem_command {
    pub(crate) command: Command,
}

/// # Safety
///
/// `name` is null or a C string.
unsafe fn field_named(name: *const c_char) -> Result<Field> {
    // SAFETY: the caller's promise.
    let name = required(unsafe { string(name) }, "field name")?;
    let field = name.to_str().ok().and_then(Field::from_name);
    field.ok_or_else(|| Failure::invalid(format_args!("there is no field {name:?}")))
}

/// Makes a command with every number zero and every text empty.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_command_new(
    command: Option<&mut MaybeUninit<Box<crossmem_command>>>,
) -> c_int {
    give(command, || Ok(Box::new(crossmem_command { command: Command::new() })))
}

/// Frees a command, and sets `*command` to null.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_command_free(
    command: Option<&mut Option<Box<crossmem_command>>>,
) -> c_int {
    close(command, |_| 0)
}

/// Makes a command as new, but keeps its memory.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_command_clear(command: Option<&mut crossmem_command>) -> c_int {
    run(|| required(command, "command").map(|command| command.command.clear()))
}

/// Sets a field such as "FILE". Durations such as "ADADURA" are in nanoseconds, and times such as
/// "STRTTIME" in nanoseconds since 1970.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_command_set_number(
    command: Option<&mut crossmem_command>,
    field: *const c_char,
    number: u64,
) -> c_int {
    run(|| {
        let command = &mut required(command, "command")?.command;
        // SAFETY: the header asks this of C.
        let field = unsafe { field_named(field) }?;
        let nanos = Duration::from_nanos(number);
        let value = match command.as_record().get(field) {
            Value::Duration(_) => Value::Duration(nanos),
            Value::Time(_) => Value::Time(UNIX_EPOCH + nanos),
            Value::Date(_) => Value::Date(UNIX_EPOCH + nanos),
            Value::Text(_) => Err(Failure::invalid(format_args!("{field} takes text")))?,
            _ => Value::Number(number),
        };
        command.set(field, value).map(drop).map_err(Failure::invalid)
    })
}

/// Sets a text field such as "CMD", or a buffer such as "FB". Text that is too long is refused.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn crossmem_command_set_text(
    command: Option<&mut crossmem_command>,
    field: *const c_char,
    text: *const c_void,
    len: usize,
) -> c_int {
    run(|| {
        let command = &mut required(command, "command")?.command;
        // SAFETY: the header asks this of C.
        let (field, text) = unsafe { (field_named(field)?, bytes(text, len)?) };
        if !matches!(command.as_record().get(field), Value::Text(_)) {
            Err(Failure::invalid(format_args!("{field} takes a number")))?;
        }
        command.set(field, Value::Text(text)).map(drop).map_err(Failure::invalid)
    })
}

/// Sets JOBNAME, JOBID, OPSYSID, SECUID and SECGID from the sender of a request.
#[unsafe(no_mangle)]
pub extern "C" fn crossmem_command_set_caller(
    command: Option<&mut crossmem_command>,
    target: Option<&crossmem_target>,
    request: Option<&crossmem_request>,
) -> c_int {
    run(|| {
        required(command, "command")?.command.set_caller(&peer(target, request)?);
        Ok(())
    })
}
