//! Elastic targets: messages of any size, bytes that are kept, and streams.

mod faults;
mod kept;
mod limits;
mod sizes;
mod streams;
mod tasks;

use crossmem::{Client, Loan, Pending, Request, Target, TargetOptions};

use crate::fixture::*;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A site with an elastic target and a client, both in this process.
fn local(adjust: impl FnOnce(TargetOptions) -> TargetOptions) -> (Site, Target, Client) {
    let site = Site::new();
    let target = adjust(site.target().elastic(true)).register().unwrap();
    let client = site.client();
    (site, target, client)
}

#[track_caller]
fn next(target: &Target) -> Request<'_> {
    target.receive_timeout(PATIENCE).unwrap()
}

#[track_caller]
fn filled<'a>(client: &'a Client, bytes: &[u8]) -> Loan<'a> {
    let mut loan = client.loan_timeout(bytes.len(), PATIENCE).unwrap();
    loan.copy_from_slice(bytes);
    loan
}

#[track_caller]
fn call<'a>(client: &'a Client, request: &[u8]) -> Pending<'a> {
    filled(client, request).call().unwrap()
}

#[track_caller]
fn assert_fails(result: crossmem::Result<impl std::fmt::Debug>, code: u16, phrases: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.response(), Some(code), "{error}");
    assert!(phrases.iter().all(|phrase| error.to_string().contains(phrase)), "{error}");
}

#[track_caller]
fn until_bytes_in_use(site: &Site, bytes: usize) {
    until(&format!("{bytes} bytes are in use"), || site.entry().bytes_in_use() == bytes as u64);
}
