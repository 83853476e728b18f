//! `crossmem._native`, the compiled part of the Python package.
//!
//! `python/crossmem/_native.pyi` has the types. The doc comments on classes and methods
//! become their docstrings.

mod batch;
mod blocking;
mod client;
mod codec;
mod content;
mod errors;
mod exit;
mod fields;
mod fork;
mod lender;
mod lingering;
mod listing;
mod loan;
mod message_pack;
mod nucleus;
mod operation;
mod options;
mod pending;
mod pool;
mod publisher;
mod replies;
mod reply_stream;
mod request;
mod subscriber;
mod svcd;
mod target;
mod views;
mod worker;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        client::Client,
        exit::expect_exit,
        listing::{TargetInfo, TopicInfo, targets, topics, wait_for},
        loan::Loan,
        nucleus::{Counts, Nucleus},
        operation::{Driver, Operation},
        pending::{Pending, Reply},
        pool::{PoolDaemon, end_with, join_pool, open_pool},
        publisher::{Publisher, SampleLoan},
        replies::Replies,
        reply_stream::ReplyStream,
        request::{Peer, ReplyLoan, Request},
        subscriber::{Sample, Subscriber},
        svcd::{Svcd, bring_svcd, run_command},
        target::Target,
        worker::Job,
    };
}
