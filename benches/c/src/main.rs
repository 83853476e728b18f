//! crossmem's benchmark, with the C library beside the Rust one.
//!
//! It compiles `entrant.c` against the installed library that pkg-config finds.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;
use std::process::Command;
use std::ptr::null_mut;

use anyhow::{Result, anyhow, ensure};
use clap::Parser;
use crossmem_harness::payload;
use crossmem_harness::transport::{Receiver, Sender, Setup, Transport, Variation, WaitMode};
use libloading::Library;

/// Measures crossmem's C library. The flags are those of `crossmem bench`.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: crossmem_harness::Options,
}

fn main() -> Result<()> {
    crossmem_harness::installation::end_with_parent();
    crossmem_harness::run(&Arguments::parse().options, &[&C], &[])
}

struct C;

impl Transport for C {
    fn name(&self) -> &'static str {
        "crossmem-c"
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let mut entrant = Entrant::load(setup)?;
        let Functions { register, .. } = entrant.c;
        let outcome = register(&mut entrant.end, setup.id.into(), wait(setup), setup.nc, setup.nab);
        entrant.check(outcome)?;
        Ok(if is_batched(setup) { Box::new(Batched::new(*entrant)) } else { entrant })
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        let mut entrant = Entrant::load(setup)?;
        let outcome = (entrant.c.connect)(&mut entrant.end, setup.id.into(), wait(setup));
        entrant.check(outcome)?;
        Ok(if is_batched(setup) { Box::new(Batched::new(*entrant)) } else { entrant })
    }

    fn batches(&self, setup: &Setup) -> bool {
        is_batched(setup)
    }
}

const BATCH: usize = 32;
const BATCH_BYTES: usize = 64;

fn is_batched(setup: &Setup) -> bool {
    setup.variation == Variation::Batches(BATCH as u32) && setup.size <= BATCH_BYTES
}

/// The header's `CROSSMEM_WAIT_` values.
fn wait(setup: &Setup) -> u32 {
    match setup.wait {
        WaitMode::Adaptive => 0,
        WaitMode::Spin => 1,
        WaitMode::Sleep => 2,
    }
}

#[repr(C)]
struct Endpoint {
    client: *mut c_void,
    target: *mut c_void,
    size: usize,
    write: unsafe extern "C" fn(*mut u8, usize, u64),
    read: unsafe extern "C" fn(*const u8, usize) -> u64,
}

#[repr(C)]
struct Outcome {
    value: u64,
    status: c_int,
}

unsafe extern "C" fn write(data: *mut u8, len: usize, value: u64) {
    // SAFETY: `entrant.c` passes a loan that it holds.
    payload::write(unsafe { std::slice::from_raw_parts_mut(data, len) }, value);
}

unsafe extern "C" fn read(data: *const u8, len: usize) -> u64 {
    // SAFETY: `entrant.c` passes a message that it holds.
    payload::read(unsafe { std::slice::from_raw_parts(data, len) })
}

struct Functions {
    register: extern "C" fn(&mut Endpoint, u32, u32, u32, u32) -> Outcome,
    connect: extern "C" fn(&mut Endpoint, u32, u32) -> Outcome,
    close: extern "C" fn(&mut Endpoint),
    call: extern "C" fn(&Endpoint, u64) -> Outcome,
    post: extern "C" fn(&Endpoint, u64) -> Outcome,
    post_batch: extern "C" fn(&Endpoint, u64, usize) -> Outcome,
    take_batch: extern "C" fn(&Endpoint, &mut [u64; BATCH]) -> Outcome,
    answer: extern "C" fn(&Endpoint) -> Outcome,
    take: extern "C" fn(&Endpoint) -> Outcome,
    error: extern "C" fn() -> *const c_char,
}

struct Entrant {
    end: Endpoint,
    c: Functions,
    _library: Library,
}

impl Entrant {
    fn load(setup: &Setup) -> Result<Box<Self>> {
        const COMPILE: &str = r#"flags=$(pkg-config --cflags --libs crossmem) &&
            cc -O2 -shared -fPIC -o "$1" "$2" $flags \
                -Wl,-rpath,"$(pkg-config --variable=libdir crossmem)""#;
        // Beside this program, as the run's own folder may forbid executing files.
        let path = std::env::current_exe()?.with_extension(format!("{}.so", std::process::id()));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/src/entrant.c");
        let status = Command::new("sh").args(["-c", COMPILE, "sh"]).arg(&path).arg(source).status();
        ensure!(status?.success(), "install the C library, and name it in PKG_CONFIG_PATH");
        // SAFETY: neither library runs code when it is loaded.
        let library = unsafe { Library::new(&path) };
        std::fs::remove_file(path)?;
        let library = library?;
        // SAFETY: the types are those in `entrant.c` and the header. The library stays loaded.
        let c = unsafe {
            Functions {
                register: *library.get(b"entrant_register")?,
                connect: *library.get(b"entrant_connect")?,
                close: *library.get(b"entrant_close")?,
                call: *library.get(b"entrant_call")?,
                post: *library.get(b"entrant_post")?,
                post_batch: *library.get(b"entrant_post_batch")?,
                take_batch: *library.get(b"entrant_take_batch")?,
                answer: *library.get(b"entrant_answer")?,
                take: *library.get(b"entrant_take")?,
                error: *library.get(b"crossmem_error")?,
            }
        };
        let end =
            Endpoint { client: null_mut(), target: null_mut(), size: setup.size, write, read };
        Ok(Box::new(Self { end, c, _library: library }))
    }

    #[inline(always)]
    fn check(&self, outcome: Outcome) -> Result<u64> {
        if outcome.status == 0 { Ok(outcome.value) } else { Err(self.error()) }
    }

    #[cold]
    fn error(&self) -> anyhow::Error {
        // SAFETY: `crossmem_error` gives a C string that lasts until the next failure.
        anyhow!("{}", unsafe { CStr::from_ptr((self.c.error)()) }.to_string_lossy())
    }
}

impl Sender for Entrant {
    #[inline(always)]
    fn call(&mut self, value: u64) -> Result<u64> {
        self.check((self.c.call)(&self.end, value))
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        self.check((self.c.post)(&self.end, value)).map(drop)
    }
}

impl Receiver for Entrant {
    #[inline(always)]
    fn answer(&mut self) -> Result<u64> {
        self.check((self.c.answer)(&self.end))
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        self.check((self.c.take)(&self.end))
    }
}

impl Drop for Entrant {
    fn drop(&mut self) {
        (self.c.close)(&mut self.end);
    }
}

/// With the values of the last batch that it has read, and those that it has yet to give.
struct Batched(Entrant, [u64; BATCH], Range<usize>);

impl Batched {
    fn new(entrant: Entrant) -> Self {
        Self(entrant, [0; BATCH], 0..0)
    }
}

impl Sender for Batched {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.0.call(value)
    }

    fn post(&mut self, value: u64) -> Result<()> {
        self.0.post(value)
    }

    #[inline(always)]
    fn post_all(&mut self, values: Range<u64>) -> Result<()> {
        for first in values.clone().step_by(BATCH) {
            let count = BATCH.min((values.end - first) as usize);
            self.0.check((self.0.c.post_batch)(&self.0.end, first, count))?;
        }
        Ok(())
    }
}

impl Receiver for Batched {
    fn answer(&mut self) -> Result<u64> {
        self.0.answer()
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        let Self(entrant, values, unread) = self;
        if let Some(index) = unread.next() {
            return Ok(values[index]);
        }
        *unread = 1..entrant.check((entrant.c.take_batch)(&entrant.end, values))? as usize;
        Ok(values[0])
    }
}
