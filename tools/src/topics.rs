//! `crossmem topics`

use std::io::Write;

use anyhow::Result;
use crossmem::{PublisherInfo, SubscriberInfo, Svc, TopicInfo};
use serde_json::{Value, json};

use crate::bytes;
use crate::type_column::TypeColumn;

/// A longer name pushes only its own row aside.
const NAME_WIDTH: usize = 32;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Print JSON, with every publisher and subscriber, instead of a table
    #[arg(long)]
    json: bool,
}

pub fn run(svc: &Svc, arguments: &Arguments) -> Result<()> {
    let (topics, mut out) = (svc.topics()?, std::io::stdout().lock());
    if arguments.json {
        return Ok(writeln!(out, "{:#}", Value::from_iter(topics.iter().map(describe)))?);
    }
    let width =
        topics.iter().map(|topic| topic.name().chars().count().min(NAME_WIDTH)).fold(5, usize::max);
    let types = TypeColumn::of(topics.iter().map(TopicInfo::message_type));
    writeln!(
        out,
        "{:width$}  PUBLISHERS  SUBSCRIBERS      MESSAGES  MEMORY       LAG      MISSED  {}SLOWEST",
        "TOPIC",
        types.heading()
    )?;
    for topic in &topics {
        let (name, messages, memory) =
            (topic.name(), topic.messages(), bytes::short(topic.memory()));
        let (publishers, subscribers) = (topic.publishers().count(), topic.subscribers().count());
        let (lag, missed, slowest) = (largest_lag(topic), missed(topic), slowest(topic));
        writeln!(
            out,
            "{name:width$}  {publishers:10}  {subscribers:11}  {messages:12}  {memory:>6}  {lag:8}  {missed:10}  {}{slowest}",
            types.cell(topic.message_type())
        )?;
    }
    Ok(())
}

/// Scripts rely on these keys.
fn describe(topic: &TopicInfo) -> Value {
    let publisher = |one: PublisherInfo<'_>| {
        json!({
            "job": one.job(), "pid": one.pid(), "messages": one.messages(),
            "lossless": one.is_lossless(), "local": one.is_local(), "gateway": one.is_gateway(),
        })
    };
    let subscriber = |one: SubscriberInfo<'_>| {
        json!({
            "job": one.job(), "pid": one.pid(), "received": one.received(), "lag": one.lag(), "missed": one.missed(),
            "latest": one.is_latest(), "gateway": one.is_gateway(),
        })
    };
    json!({
        "name": topic.name(),
        "type": topic.message_type(),
        "publishers": topic.publishers().count(),
        "subscribers": topic.subscribers().count(),
        "messages": topic.messages(),
        "bytes": topic.bytes(),
        "memory": topic.memory(),
        "lag": largest_lag(topic),
        "missed": missed(topic),
        "each_publisher": Value::from_iter(topic.publishers().map(publisher)),
        "each_subscriber": Value::from_iter(topic.subscribers().map(subscriber)),
    })
}

/// The greater, the slower. One that wants only the newest message skips the rest by choice.
pub fn slowness(subscriber: &SubscriberInfo<'_>) -> (u64, u64) {
    if subscriber.is_latest() { (0, 0) } else { (subscriber.lag(), subscriber.missed()) }
}

pub fn largest_lag(topic: &TopicInfo) -> u64 {
    topic.subscribers().map(|one| slowness(&one).0).max().unwrap_or(0)
}

pub fn missed(topic: &TopicInfo) -> u64 {
    topic.subscribers().map(|one| slowness(&one).1).fold(0, u64::saturating_add)
}

pub fn slowest(topic: &TopicInfo) -> String {
    let slowest = topic.subscribers().max_by_key(slowness).filter(|one| slowness(one) != (0, 0));
    slowest.map_or("-".into(), |one| format!("{} ({})", one.job(), one.pid()))
}
