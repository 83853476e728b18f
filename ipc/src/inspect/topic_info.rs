//! The topics, as users get them.

use super::views::read_list;
use crate::abi::{Abilities, Message, Party, TopicRow};
use crate::control::{Svc, descriptors, greet, unexpected_answer};
use crate::error::Result;

impl Svc {
    /// The topics that have a publisher or a subscriber, ordered by name. Any of those may be stopped.
    pub fn topics(&self) -> Result<Vec<TopicInfo>> {
        let rows: Vec<TopicRow> = match self.ask(&self.connect()?, &Message::ShowTopics, &[], 0) {
            Ok((Message::Topics, fds)) => descriptors(fds).and_then(|[file]| read_list(file))?,
            Ok(_) => return Err(unexpected_answer()),
            Err(error) if greet(self)?.cover(Abilities::TOPICS) => return Err(error),
            Err(_) => Vec::new(),
        };
        let topics = rows.chunk_by(|one, next| one.naming.name() == next.naming.name());
        Ok(topics.map(|rows| TopicInfo(rows.to_vec())).collect())
    }
}

/// A topic, as it stood when [`Svc::topics`] looked.
#[derive(Clone, Debug)]
pub struct TopicInfo(Vec<TopicRow>);

impl TopicInfo {
    /// The name that its publishers and subscribers share.
    pub fn name(&self) -> &str {
        self.0[0].naming.name().unwrap_or_default()
    }

    /// The [type](crate::PublisherOptions::message_type) that they state, with its name if any has one.
    pub fn message_type(&self) -> Option<String> {
        self.0.iter().filter_map(|row| row.party.message_type.text()).max_by_key(String::len)
    }

    /// Those that live.
    pub fn publishers(&self) -> impl Iterator<Item = PublisherInfo<'_>> {
        self.publishers_rows().filter(|row| row.party.token != 0).map(PublisherInfo)
    }

    /// Those that live.
    pub fn subscribers(&self) -> impl Iterator<Item = SubscriberInfo<'_>> {
        self.0.iter().filter(|row| !row.party.is(Party::PUBLISHES)).map(SubscriberInfo)
    }

    /// What its publishers have published, with those that have ended since svcd first saw the topic.
    pub fn messages(&self) -> u64 {
        self.sum(|row| row.messages)
    }

    /// The bytes of those messages.
    pub fn bytes(&self) -> u64 {
        self.sum(|row| row.bytes)
    }

    /// The bytes of shared memory that its logs take.
    pub fn memory(&self) -> u64 {
        self.sum(|row| row.memory)
    }

    fn publishers_rows(&self) -> impl Iterator<Item = &TopicRow> {
        self.0.iter().filter(|row| row.party.is(Party::PUBLISHES))
    }

    fn sum(&self, figure: impl Fn(&TopicRow) -> u64) -> u64 {
        self.publishers_rows().map(figure).fold(0, u64::saturating_add)
    }
}

macro_rules! party_getters {
    () => {
        /// Tells it from every other. A publisher's is that of its [samples](crate::Sample::publisher).
        pub fn id(&self) -> u64 {
            self.0.party.token
        }

        /// The name that it gave itself.
        pub fn job(&self) -> String {
            self.0.party.job.text()
        }

        /// Its process, as svcd sees it.
        pub fn pid(&self) -> u32 {
            self.0.party.pid
        }

        /// Whether it has nothing to do with other machines.
        pub fn is_local(&self) -> bool {
            self.0.party.is(Party::LOCAL)
        }

        /// Whether it is a gateway's.
        pub fn is_gateway(&self) -> bool {
            self.0.party.is(Party::RELAY)
        }
    };
}

/// One of a [topic](TopicInfo)'s publishers.
#[derive(Clone, Copy, Debug)]
pub struct PublisherInfo<'a>(&'a TopicRow);

impl PublisherInfo<'_> {
    party_getters!();

    /// Whether it waits for its subscribers.
    pub fn is_lossless(&self) -> bool {
        self.0.party.is(Party::LOSSLESS)
    }

    /// What it has published.
    pub fn messages(&self) -> u64 {
        self.0.messages
    }
}

/// One of a [topic](TopicInfo)'s subscribers.
#[derive(Clone, Copy, Debug)]
pub struct SubscriberInfo<'a>(&'a TopicRow);

impl SubscriberInfo<'_> {
    party_getters!();

    /// Whether it wants only the newest message.
    pub fn is_latest(&self) -> bool {
        self.0.party.is(Party::LATEST)
    }

    /// Its messages, since this svcd first saw it.
    pub fn received(&self) -> u64 {
        self.0.messages
    }

    /// The messages that wait for it.
    pub fn lag(&self) -> u64 {
        self.0.lag
    }

    /// The messages that it has lost, whether it knows yet or not.
    pub fn missed(&self) -> u64 {
        self.0.missed
    }
}
