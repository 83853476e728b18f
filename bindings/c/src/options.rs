//! The structs of options. Each begins with its size and has no padding, and zero always
//! means the default. So a field can be added at the end without breaking the ABI.

use std::ffi::{OsStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use crossmem::{Address, Client, ClientOptions, Force, Svc, Target, TargetOptions, Wait};
use crossmem_engine::nucleus::{End, Nucleus, NucleusOptions};

use crate::arguments::{id, narrow, string};
use crate::status::{Failure, Result};

/// For `wait`: spin for a moment, then sleep. The default.
pub const CROSSMEM_WAIT_ADAPTIVE: u32 = 0;
/// For `wait`: never sleep.
pub const CROSSMEM_WAIT_SPIN: u32 = 1;
/// For `wait`: sleep at once.
pub const CROSSMEM_WAIT_SLEEP: u32 = 2;
/// For `force`: refuse an ID that has an entry. The default.
pub const CROSSMEM_FORCE_NO: u32 = 0;
/// For `force`: take the ID if its holder has died.
pub const CROSSMEM_FORCE_STALE: u32 = 1;
/// For `force`: take the ID from anyone.
pub const CROSSMEM_FORCE_YES: u32 = 2;
/// For `on_end`: ADAEND. Finish what is in progress, and end.
pub const CROSSMEM_END_NORMAL: c_int = 0;
/// For `on_end`: CANCEL. End at once, with exit status 253.
pub const CROSSMEM_END_CANCELLED: c_int = 1;
/// For `on_end`: another process has taken the entry in the ID table.
pub const CROSSMEM_END_FORCED_OUT: c_int = 2;

/// A larger size is no later release's, but a field that was never set.
const MAX_SIZE: usize = 1024;

/// How to connect. A field that is zero has its default.
#[repr(C)]
pub struct crossmem_client_options {
    /// Set this to the `sizeof` of the struct.
    size: usize,
    /// The runtime folder. The default is `CROSSMEM_DIR`, or the user's own.
    dir: *const c_char,
    /// A name of up to 32 bytes. The default is the process's.
    job: *const c_char,
    /// How long to wait for svcd if it is not up yet.
    patience_ms: u64,
    /// The SVC number. The default is 249.
    svc: u32,
    /// One member of a cluster. The default is the one with the fewest clients.
    nucid: u32,
    /// A `CROSSMEM_WAIT_` value.
    wait: u32,
    /// Nonzero keeps this client's calls out of NC and NAB, so that they pass a full queue.
    out_of_band: u32,
    /// How long to wait for a target that is not there, in connecting and in each later send. The
    /// default is 5 s for a name, and not to wait for an ID. A negative value is not to wait.
    target_patience_ms: i64,
    /// Whether to go on with a target that has restarted: positive for yes, negative for no. The
    /// default is yes for a name.
    reconnect: i32,
    /// Whether to start svcd if none is running, likewise.
    on_demand: i32,
    /// Takes only a target that states this type. By default any will do.
    message_type: *const c_char,
}

/// How to register. A field that is zero has its default.
#[repr(C)]
pub struct crossmem_target_options {
    /// Set this to the `sizeof` of the struct.
    size: usize,
    /// As for a client.
    dir: *const c_char,
    /// As for a client.
    job: *const c_char,
    /// As for a client.
    patience_ms: u64,
    /// As for a client.
    svc: u32,
    /// This target's number, from 1 to 65000, in a cluster that shares the ID.
    nucid: u32,
    /// A `CROSSMEM_WAIT_` value.
    wait: u32,
    /// A `CROSSMEM_FORCE_` value.
    force: u32,
    /// NC: the most messages in flight, from 20 to 32767. The default is 200.
    elements: u32,
    /// NAB: the payload space, in buffers of 4096 bytes. The default is 16.
    buffers: u32,
    /// LU: the largest request or reply. The default is all the buffers together, or 1 GiB if elastic.
    max_message: usize,
    /// CT: how long a client may keep a loan or a reply. The default is about 63 s.
    timeout_ms: u64,
    /// While posts keep coming, wakes this often, so that posters make no system call.
    batch_wakeups_ms: u64,
    /// Nonzero is LOCAL=NO: a gateway offers the target to other machines.
    not_local: u64,
    /// Nonzero takes requests and gives replies of any size up to `max_message`, and allows streams.
    /// A named target always does.
    elastic: u64,
    /// The bytes of an elastic target's large requests in flight. The default is a quarter of the
    /// machine's memory, or of the cgroup's.
    memory_limit: usize,
    /// Nonzero shares the name with other members. Each call goes to one that has little to do.
    member: u32,
    /// As for a client.
    on_demand: i32,
    /// What its messages are, in up to 64 bytes: a codec, and after a space a name with a version,
    /// such as "msgpack Quote/2". A client that states another gets response 253.
    message_type: *const c_char,
}

/// How to log. A field that is zero has its default.
#[repr(C)]
pub struct crossmem_nucleus_options {
    /// Set this to the `sizeof` of the struct.
    size: usize,
    /// As for a client.
    dir: *const c_char,
    /// As for a client.
    job: *const c_char,
    /// As for a client.
    svc: u32,
    /// This process's number, from 1 to 65000, in a cluster that shares the DBID.
    nucid: u32,
    /// A `CROSSMEM_WAIT_` value.
    wait: u32,
    /// Nonzero makes logging wait for a hub that is full or absent, instead of dropping.
    lossless: u32,
    /// Nonzero also sends the records that no report wants.
    no_filter: u32,
    /// Nonzero leaves the operating-system fields as the command has them.
    no_system_fields: u32,
    /// REVLOGBMAX: where each buffer is cut. The default is 5120.
    max_buffer: usize,
    /// REVLOGMAX: where the record is cut. The default is 16384.
    max_record: usize,
    /// Runs on the nucleus's own thread, with a `CROSSMEM_END_` value, when the program is asked
    /// to end. It must not call this library. Without it, ADAEND and CANCEL are refused.
    on_end: Option<extern "C" fn(context: *mut c_void, why: c_int)>,
    /// For `on_end`.
    context: *mut c_void,
}

/// # Safety
///
/// `options` is null, or points to as many bytes as its size says. Its strings are C strings.
pub(crate) unsafe fn for_client(
    target: &Address,
    options: *const crossmem_client_options,
) -> Result<ClientOptions> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    let (svc, job) = unsafe { (svc(given.dir, given.svc, given.patience_ms)?, job(given.job)?) };
    let options = Client::at(target)
        .svc(&choice(given.on_demand).fold(svc, Svc::on_demand))
        .wait(wait(given.wait)?)
        .out_of_band(given.out_of_band != 0);
    let options = job.into_iter().fold(options, ClientOptions::job);
    // SAFETY: the caller's promise.
    let options = unsafe { stated(given.message_type) }?.fold(options, ClientOptions::message_type);
    let options = choice(given.reconnect).fold(options, ClientOptions::reconnect);
    let patience =
        if_set(given.target_patience_ms).map(|ms| Duration::from_millis(ms.max(0) as u64));
    let options = patience.fold(options, ClientOptions::patience);
    Ok(if_set(nucid(given.nucid)?).fold(options, ClientOptions::nucid))
}

/// For a function that only asks svcd. It is started on demand, unless the options forbid that.
///
/// # Safety
///
/// As for [`for_client`].
pub(crate) unsafe fn for_svcd(options: *const crossmem_client_options) -> Result<Svc> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    Ok(unsafe { svc(given.dir, given.svc, given.patience_ms) }?.on_demand(given.on_demand >= 0))
}

/// # Safety
///
/// As for [`for_client`].
pub(crate) unsafe fn for_target(
    own: &Address,
    options: *const crossmem_target_options,
) -> Result<TargetOptions> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    let (svc, job) = unsafe { (svc(given.dir, given.svc, given.patience_ms)?, job(given.job)?) };
    let force = match given.force {
        CROSSMEM_FORCE_NO => Force::No,
        CROSSMEM_FORCE_STALE => Force::Stale,
        CROSSMEM_FORCE_YES => Force::Yes,
        other => Err(Failure::invalid(format_args!("force is {other}, not a CROSSMEM_FORCE_")))?,
    };
    let duration = |ms| if_set(ms).map(Duration::from_millis);
    let svc = choice(given.on_demand).fold(svc, Svc::on_demand);
    let options = Target::at(own).svc(&svc).member(given.member != 0).nucid(nucid(given.nucid)?);
    let options = options.wait(wait(given.wait)?).force(force).local(given.not_local == 0);
    let options = job.into_iter().fold(options, TargetOptions::job);
    // SAFETY: the caller's promise.
    let options = unsafe { stated(given.message_type) }?.fold(options, TargetOptions::message_type);
    let options = if_set(given.elements).fold(options, TargetOptions::elements);
    let options = if_set(given.buffers).fold(options, TargetOptions::buffers);
    let options = if_set(given.max_message).fold(options, TargetOptions::max_message);
    let options = options.elastic(given.elastic != 0 || own.name().is_some());
    let options = if_set(given.memory_limit).fold(options, TargetOptions::memory_limit);
    let options = duration(given.timeout_ms).fold(options, TargetOptions::timeout);
    Ok(duration(given.batch_wakeups_ms).fold(options, TargetOptions::batch_wakeups))
}

/// # Safety
///
/// As for [`for_client`].
pub(crate) unsafe fn for_nucleus(
    dbid: u32,
    hub: u32,
    options: *const crossmem_nucleus_options,
) -> Result<NucleusOptions> {
    // SAFETY: the caller's promise.
    let given = unsafe { read(options) }?;
    // SAFETY: the caller's promise.
    let (svc, job) = unsafe { (svc(given.dir, given.svc, 0)?, job(given.job)?) };
    let options = Nucleus::options(id(dbid)?)
        .hub(id(hub)?)
        .svc(&svc)
        .nucid(nucid(given.nucid)?)
        .wait(wait(given.wait)?)
        .lossless(given.lossless != 0)
        .filter(given.no_filter == 0)
        .system_fields(given.no_system_fields == 0);
    let options = job.into_iter().fold(options, NucleusOptions::job);
    let options = if_set(given.max_buffer).fold(options, NucleusOptions::max_buffer);
    let options = if_set(given.max_record).fold(options, NucleusOptions::max_record);
    let Some(on_end) = given.on_end else { return Ok(options) };
    // An address can go to another thread, which a pointer cannot.
    let context = given.context.expose_provenance();
    Ok(options.on_end(move |end| {
        let why = match end {
            End::Cancelled => CROSSMEM_END_CANCELLED,
            End::ForcedOut => CROSSMEM_END_FORCED_OUT,
            _ => CROSSMEM_END_NORMAL,
        };
        on_end(std::ptr::with_exposed_provenance_mut(context), why);
    }))
}

/// Copies a struct of any release. What an earlier one lacks is zero, and what a later one
/// adds must be.
///
/// # Safety
///
/// `T` is a struct of options, and `options` is null or has as many bytes as it says.
pub(crate) unsafe fn read<T>(options: *const T) -> Result<T> {
    let mut copy = MaybeUninit::<T>::zeroed();
    if !options.is_null() {
        // SAFETY: every such struct begins with its size.
        let size = unsafe { options.cast::<usize>().read() };
        if size == 0 || size > MAX_SIZE || !size.is_multiple_of(align_of::<T>()) {
            Err(Failure::invalid(format_args!(
                "the size in the options is {size}; set it to their sizeof"
            )))?;
        }
        // SAFETY: the caller's promise.
        let bytes = unsafe { std::slice::from_raw_parts(options.cast::<u8>(), size) };
        let (known, unknown) = bytes.split_at(size.min(size_of::<T>()));
        if unknown.iter().any(|&byte| byte != 0) {
            Err(Failure::invalid("an option is set that this library lacks; install a later one"))?;
        }
        // SAFETY: `known` is no longer than the copy.
        unsafe { copy.as_mut_ptr().cast::<u8>().copy_from(known.as_ptr(), known.len()) };
    }
    // SAFETY: the fields are integers and pointers that may be null.
    Ok(unsafe { copy.assume_init() })
}

pub(crate) fn if_set<T: Default + PartialEq>(value: T) -> impl Iterator<Item = T> {
    (value != T::default()).then_some(value).into_iter()
}

fn choice(value: i32) -> impl Iterator<Item = bool> {
    if_set(value).map(|value| value > 0)
}

/// # Safety
///
/// `dir` is null or a C string.
pub(crate) unsafe fn svc(dir: *const c_char, number: u32, patience_ms: u64) -> Result<Svc> {
    crate::daemon::bring();
    // SAFETY: the caller's promise.
    let dir = unsafe { string(dir) }.filter(|dir| !dir.is_empty());
    let svc = dir.map_or_else(Svc::default, |dir| Svc::new(OsStr::from_bytes(dir.to_bytes())));
    let svc = svc.with_patience(Duration::from_millis(patience_ms));
    Ok(if_set(narrow(number, "the SVC number", u8::MAX.into())?).fold(svc, Svc::with_number))
}

/// # Safety
///
/// `job` is null or a C string.
pub(crate) unsafe fn job(job: *const c_char) -> Result<Option<String>> {
    // SAFETY: the caller's promise.
    unsafe { text(job, "job name") }
}

/// # Safety
///
/// `message_type` is null or a C string.
pub(crate) unsafe fn stated(message_type: *const c_char) -> Result<impl Iterator<Item = String>> {
    // SAFETY: the caller's promise.
    unsafe { text(message_type, "message type") }.map(Option::into_iter)
}

/// # Safety
///
/// `given` is null or a C string.
unsafe fn text(given: *const c_char, what: &str) -> Result<Option<String>> {
    // SAFETY: the caller's promise.
    let text = unsafe { string(given) }.map(|text| text.to_str().map(String::from));
    text.transpose().map_err(|_| Failure::invalid(format_args!("the {what} is not UTF-8")))
}

fn nucid(number: u32) -> Result<u16> {
    narrow(number, "NUCID", 65_000)
}

pub(crate) fn wait(wait: u32) -> Result<Wait> {
    match wait {
        CROSSMEM_WAIT_ADAPTIVE => Ok(Wait::Adaptive),
        CROSSMEM_WAIT_SPIN => Ok(Wait::Spin),
        CROSSMEM_WAIT_SLEEP => Ok(Wait::Sleep),
        other => Err(Failure::invalid(format_args!("wait is {other}, not a CROSSMEM_WAIT_"))),
    }
}
