//! A report that has been started.

use std::sync::Arc;

use crate::record::{Buffers, Record};
use crate::report::{Definition, Detail, Report, Shape, Summary};

#[derive(Debug)]
pub enum Content {
    Summary(Box<Summary>),
    Detail(Box<Detail>),
}

#[derive(Debug)]
pub struct Running {
    pub definition: Arc<Definition>,
    pub buffers: Buffers,
    pub content: Content,
    /// A stopped report keeps what it has.
    pub is_stopped: bool,
    pub records: u64,
    /// When the present interval began and when it ends, in Unix seconds, once it has records.
    pub interval: Option<(u64, u64)>,
}

impl Running {
    pub fn new(definition: Arc<Definition>) -> Self {
        let content = match &definition.shape {
            Shape::Summary => Content::Summary(Box::new(Summary::new(&definition))),
            Shape::Detail { worst } => {
                Content::Detail(Box::new(Detail::new(&definition, worst.as_ref())))
            }
        };
        let buffers = definition.buffers();
        Self { definition, buffers, content, is_stopped: false, records: 0, interval: None }
    }

    #[inline(always)]
    pub fn wants(&self, record: &Record<'_>) -> bool {
        !self.is_stopped && crate::rule::all_hold(&self.definition.rules, record)
    }

    /// Whether it runs for database `dbid`, or for any if that is `None`.
    pub fn covers(&self, dbid: Option<u16>) -> bool {
        !self.is_stopped && self.definition.target.zip(dbid).is_none_or(|(own, dbid)| own == dbid)
    }

    pub fn report(&self) -> Report {
        match &self.content {
            Content::Summary(summary) => summary.totals().report(&self.definition),
            Content::Detail(detail) => detail.report(&self.definition),
        }
    }
}
