//! Every name that a gateway uses on the broker. Only a checked node name, numbers and an
//! encoded topic go in.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::wire::{BatchName, Key};

/// Gateways describe their targets here.
pub const ANNOUNCEMENTS: &str = "crossmem.announce";
/// Any message here makes all of them do so at once.
pub const ROLL_CALL: &str = "crossmem.roll-call";

pub fn is_node_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    (1..=32).contains(&name.len()) && name.bytes().all(is_plain)
}

/// A running gateway answers here, so that no second one takes its name.
pub fn node(node: &str) -> String {
    format!("crossmem.node.{node}")
}

/// `token` names one run of one target.
pub fn calls(node: &str, token: u64) -> String {
    format!("crossmem.call.{node}.{token:x}")
}

/// One token, whatever the name holds.
pub fn topic(name: &str) -> String {
    const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'/');
    format!("crossmem.topic.{}", utf8_percent_encode(name, ENCODED))
}

pub fn confirmations(link: u64) -> String {
    format!("crossmem.done.{link:x}")
}

pub fn stream(node: &str) -> String {
    format!("crossmem-{node}")
}

pub fn stream_subjects(node: &str) -> String {
    format!("crossmem.store.{node}.>")
}

pub fn consumer(key: Key) -> String {
    format!("target-{}", words(key).join("-"))
}

pub fn batches(node: &str, key: Key) -> String {
    format!("crossmem.store.{node}.batch.{}", words(key).join("."))
}

pub fn all_batches(node: &str) -> String {
    format!("crossmem.store.{node}.batch.>")
}

fn words(key: Key) -> [String; 2] {
    match key {
        Key::Id(id, nucid) => [id.to_string(), nucid.to_string()],
        Key::Name(digest) => ["name".into(), format!("{digest:032x}")],
    }
}

pub fn annex(node: &str, batch: BatchName, which: &str) -> String {
    format!("crossmem.store.{node}.annex.{:x}.{}.{which}", batch.link, batch.number)
}

pub fn annexes(node: &str) -> String {
    format!("crossmem.store.{node}.annex.>")
}

pub fn batch_of_annex(subject: &str) -> Option<BatchName> {
    let mut words = subject.split('.').skip(4);
    let link = u64::from_str_radix(words.next()?, 16).ok()?;
    Some(BatchName { link, number: words.next()?.parse().ok()? })
}
