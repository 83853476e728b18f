//! Typed publishers and subscribers.

use std::time::Duration;

use super::{Coded, Schema, Typed, filled, has_value, message_type};
use crate::error::Result;
use crate::{Publisher, PublisherOptions, Sample, Subscriber, SubscriberOptions, shared};

impl PublisherOptions {
    /// Joins a topic of this [schema](crate::typed).
    pub fn create_typed<S: Schema>(&self) -> Result<Typed<S, Publisher>> {
        self.clone().message_type(message_type::<S>()).create().map(Typed::new)
    }
}

impl SubscriberOptions {
    /// Joins a topic of this [schema](crate::typed).
    pub fn create_typed<S: Schema>(&self) -> Result<Typed<S, Subscriber>> {
        self.clone().message_type(message_type::<S>()).create().map(Typed::new)
    }
}

macro_rules! topic {
    ($publisher:ty, $subscriber:ty) => {
        impl<S: Schema> Typed<S, $publisher> {
            /// Publishes `message`. Only a lossless publisher waits.
            #[inline]
            pub fn publish(&self, message: &S::Message<'_>) -> Result<()> {
                filled(self.loan(message.encoded_len()?)?, message)?.publish()
            }

            /// Like `publish`, but fails rather than wait.
            #[inline]
            pub fn try_publish(&self, message: &S::Message<'_>) -> Result<()> {
                filled(self.try_loan(message.encoded_len()?)?, message)?.publish()
            }

            /// Like `publish`, within `timeout`.
            pub fn publish_timeout(
                &self,
                message: &S::Message<'_>,
                timeout: Duration,
            ) -> Result<()> {
                filled(self.loan_timeout(message.encoded_len()?, timeout)?, message)?.publish()
            }
        }

        impl<S: Schema> Typed<S, $subscriber> {
            /// Waits for the next message.
            #[inline]
            pub fn receive(&self) -> Result<Typed<S, Sample>> {
                self.0.receive().map(Typed::new)
            }

            /// Like `receive`, but does not wait.
            #[inline]
            pub fn try_receive(&self) -> Result<Option<Typed<S, Sample>>> {
                Ok(self.0.try_receive()?.map(Typed::new))
            }

            /// Like `receive`, within `timeout`.
            pub fn receive_timeout(&self, timeout: Duration) -> Result<Typed<S, Sample>> {
                self.0.receive_timeout(timeout).map(Typed::new)
            }
        }
    };
}

topic!(Publisher, Subscriber);
topic!(shared::Publisher, shared::Subscriber);
has_value!(Message: Sample);

impl<S: Schema> Typed<S, shared::Publisher> {
    /// Like `publish`.
    pub async fn publish_async(&self, message: &S::Message<'_>) -> Result<()> {
        filled(self.loan_async(message.encoded_len()?).await?, message)?.publish()
    }
}

impl<S: Schema> Typed<S, shared::Subscriber> {
    /// Like `receive`.
    pub async fn receive_async(&self) -> Result<Typed<S, Sample>> {
        self.0.receive_async().await.map(Typed::new)
    }
}
