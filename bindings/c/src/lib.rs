//! crossmem for C. `include/crossmem.h` is generated from this crate, comments included.
//!
//! Pointers arrive as `Option`s of references, so a null one is an error like any other.
//! A handle's reference is `'static`, because the guards that it keeps borrow from it. That
//! holds as far as they can tell: a handle refuses to close while it has any.

#![allow(non_camel_case_types)]

#[cfg(panic = "abort")]
compile_error!("the C library turns panics into errors, and so needs panic = \"unwind\"");

// In the order of the header.
mod status;

mod client;

mod target;

mod request;

mod stream;

mod publisher;

mod subscriber;

mod batch;

mod listing;

mod nucleus;

mod command;

mod arguments;
mod daemon;
mod held;
mod options;
mod stream_ends;
mod topic_options;
