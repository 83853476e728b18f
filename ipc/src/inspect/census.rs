//! svcd's figures on every target, client and topic, for `crossmem top` and `crossmem metrics`.

use std::collections::BTreeMap;

use super::topic_info::TopicInfo;
use super::views::read_list;
use crate::abi::{ClientRow, Details, Entry, Message};
use crate::control::{Svc, descriptors, unexpected_answer};
use crate::error::Result;

/// An installation at one moment.
#[derive(Debug)]
pub struct Census {
    /// Ordered by ID and NUCID.
    pub targets: Vec<Entry>,
    /// Of the targets that the asking user may operate.
    pub clients: Vec<ClientRow>,
    /// By token.
    pub details: BTreeMap<u64, Details>,
    /// Ordered by name.
    pub topics: Vec<TopicInfo>,
}

impl Census {
    /// Asks svcd. No target or client takes part, so any of them may be stopped.
    pub fn take(svc: &Svc) -> Result<Self> {
        let (answer, fds) = svc.ask(&svc.connect()?, &Message::TakeCensus, &[], 0)?;
        let (Message::Census, [targets, clients]) = (answer, descriptors(fds)?) else {
            return Err(unexpected_answer());
        };
        Ok(Self {
            targets: read_list(targets)?,
            clients: read_list(clients)?,
            details: svc.details()?,
            topics: svc.topics()?,
        })
    }
}
