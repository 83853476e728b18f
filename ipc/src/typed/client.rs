//! Typed clients, and their replies.

use std::time::{Duration, Instant};

use super::{Coded, Schema, Typed, filled, has_value, message_type};
use crate::error::Result;
use crate::{Client, ClientOptions, Kept, Replies, Reply, Size, shared};

impl ClientOptions {
    /// Connects to a target of this [schema](crate::typed).
    pub fn connect_typed<S: Schema>(&self) -> Result<Typed<S, Client>> {
        self.clone().message_type(message_type::<S>()).connect().map(Typed::new)
    }
}

macro_rules! client {
    ($client:ty, $reply:ty, $replies:ty) => {
        impl<S: Schema> Typed<S, $client> {
            /// Sends `message`, and waits for the reply.
            #[inline]
            pub fn call(&self, message: &S::Message<'_>) -> Result<Typed<S, $reply>> {
                filled(self.loan(message.encoded_len()?)?, message)?.call()?.wait().map(Typed::new)
            }

            /// Like `call`, within `timeout`. A call that times out is still delivered.
            pub fn call_timeout(
                &self,
                message: &S::Message<'_>,
                timeout: Duration,
            ) -> Result<Typed<S, $reply>> {
                let started = Instant::now();
                let loan = self.loan_timeout(message.encoded_len()?, timeout)?;
                let mut pending = filled(loan, message)?.call()?;
                pending.wait_timeout(timeout.saturating_sub(started.elapsed())).map(Typed::new)
            }

            /// Sends `message` to an elastic target, as a call that has many replies.
            pub fn stream(&self, message: &S::Message<'_>) -> Result<Typed<S, $replies>> {
                filled(self.loan(message.encoded_len()?)?, message)?.stream().map(Typed::new)
            }

            /// Sends `message` one way, waiting for room if need be.
            #[inline]
            pub fn post(&self, message: &S::Message<'_>) -> Result<()> {
                filled(self.loan(one_way(message)?)?, message)?.post()
            }

            /// Like `post`, but fails at once with response 151 or 255 if there is no room.
            #[inline]
            pub fn try_post(&self, message: &S::Message<'_>) -> Result<()> {
                filled(self.try_loan(one_way(message)?)?, message)?.post()
            }

            /// Like `post`, but fails with response 151 or 255 after `timeout`.
            pub fn post_timeout(&self, message: &S::Message<'_>, timeout: Duration) -> Result<()> {
                filled(self.loan_timeout(one_way(message)?, timeout)?, message)?.post()
            }
        }

        impl<S: Schema> Typed<S, $replies> {
            /// Waits for the next item or the end. After a timeout the stream goes on.
            pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Typed<S, Kept>>> {
                Ok(self.0.next_timeout(timeout)?.map(Typed::new))
            }
        }

        impl<S> Iterator for Typed<S, $replies> {
            type Item = Result<Typed<S, Kept>>;

            fn next(&mut self) -> Option<Self::Item> {
                Some(self.0.next()?.map(Typed::new))
            }
        }
    };
}

client!(Client, Reply<'_>, Replies<'_>);
client!(shared::Client, shared::Reply, shared::Replies);
has_value!(Reply: Reply<'_>, shared::Reply, Kept);

#[inline(always)]
fn one_way<'a, C>(message: &impl Coded<'a, C>) -> Result<Size> {
    Ok(Size::new(message.encoded_len()?).one_way())
}

impl<S: Schema> Typed<S, shared::Client> {
    /// Like `call`.
    pub async fn call_async(&self, message: &S::Message<'_>) -> Result<Typed<S, shared::Reply>> {
        let send = |loan: shared::Loan| filled(loan, message)?.call();
        let mut pending = self.send_async(message.encoded_len()?.into(), send).await?;
        pending.wait_async().await.map(Typed::new)
    }

    /// Like `stream`.
    pub async fn stream_async(
        &self,
        message: &S::Message<'_>,
    ) -> Result<Typed<S, shared::AsyncReplies>> {
        let send = |loan: shared::Loan| filled(loan, message)?.stream();
        Ok(Typed::new(self.send_async(message.encoded_len()?.into(), send).await?.into_async()))
    }

    /// Like `post`.
    pub async fn post_async(&self, message: &S::Message<'_>) -> Result<()> {
        self.send_async(one_way(message)?, |loan| filled(loan, message)?.post()).await
    }
}

impl<S> Typed<S, shared::AsyncReplies> {
    /// The next item, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<Typed<S, Kept>>> {
        Some(self.0.next().await?.map(Typed::new))
    }
}
