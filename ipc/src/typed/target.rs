//! Typed targets, and their requests.

use std::error::Error;
use std::time::Duration;

use super::{Coded, Schema, Typed, filled, has_value, message_type};
use crate::error::Result;
use crate::{ReplyStream, Request, Target, TargetOptions, shared};

impl TargetOptions {
    /// Registers a target of this [schema](crate::typed). A numbered one should be
    /// [elastic](Self::elastic), or a reply can be only as long as its request or 160 bytes.
    pub fn register_typed<S: Schema>(&self) -> Result<Typed<S, Target>> {
        self.clone().message_type(message_type::<S>()).register().map(Typed::new)
    }
}

impl<S: Schema> Typed<S, Target> {
    /// Like [`Target::serve`]. A reply can borrow from its message. One that does not decode fails alone.
    pub fn serve(
        &self,
        mut handler: impl for<'a> FnMut(&'a S::Message<'_>) -> Result<S::Reply<'a>, Box<dyn Error>>,
    ) -> Result<()> {
        self.serve_answers(|request| {
            let message = <S::Message<'_>>::decode(request)?;
            let reply = handler(&message)?;
            let build = || request.build_reply(reply.encoded_len()?, |space| reply.encode(space));
            Ok(request.is_call().then(build).transpose()?)
        })
    }
}

macro_rules! target {
    ($target:ty, $request:ty, $($life:lifetime)?; $own:ty, $stream:ty) => {
        impl<S: Schema> Typed<S, $target> {
            /// Waits for the next call or post.
            #[inline]
            pub fn receive(&self) -> Result<Typed<S, $request>> {
                self.0.receive().map(Typed::new)
            }

            /// Like `receive`, but does not wait.
            #[inline]
            pub fn try_receive(&self) -> Result<Option<Typed<S, $request>>> {
                Ok(self.0.try_receive()?.map(Typed::new))
            }

            /// Like `receive`, within `timeout`.
            pub fn receive_timeout(&self, timeout: Duration) -> Result<Typed<S, $request>> {
                self.0.receive_timeout(timeout).map(Typed::new)
            }
        }

        impl<$($life,)? S: Schema> Typed<S, $own> {
            /// Answers a call.
            #[inline]
            pub fn reply(self, reply: &S::Reply<'_>) -> Result<()> {
                filled(self.0.loan_reply(reply.encoded_len()?)?, reply)?.send()
            }

            /// Finishes a message that could not be handled. A caller is told `why`.
            pub fn fail(self, why: &str) -> Result<()> {
                self.0.fail(why)
            }

            /// Begins to answer with many replies, if the client has asked for that.
            pub fn stream(self) -> Result<Typed<S, $stream>> {
                self.0.stream().map(Typed::new)
            }
        }

        impl<$($life,)? S: Schema> Typed<S, $stream> {
            /// Sends an item, waiting until the caller has made room if need be.
            pub fn send(&mut self, item: &S::Reply<'_>) -> Result<()> {
                filled(self.0.loan(item.encoded_len()?)?, item)?.send()
            }

            /// Like `send`, but says at once whether there was room.
            pub fn try_send(&mut self, item: &S::Reply<'_>) -> Result<bool> {
                let Some(loan) = self.0.try_loan(item.encoded_len()?)? else { return Ok(false) };
                filled(loan, item)?.send().map(|()| true)
            }

            /// Like `send`, within `timeout`.
            pub fn send_timeout(&mut self, item: &S::Reply<'_>, timeout: Duration) -> Result<()> {
                filled(self.0.loan_timeout(item.encoded_len()?, timeout)?, item)?.send()
            }

            /// Ends the stream in failure, after the items so far.
            pub fn fail(self, why: &str) -> Result<()> {
                self.0.fail(why)
            }

            /// Ends the stream in success.
            pub fn finish(self) -> Result<()> {
                self.0.finish()
            }
        }
    };
}

target!(Target, Request<'_>, 'a; Request<'a>, ReplyStream<'a>);
target!(shared::Target, shared::Request,; shared::Request, shared::ReplyStream);
has_value!(Message: Request<'_>, shared::Request);

impl<S: Schema> Typed<S, shared::Target> {
    /// Like `receive`.
    pub async fn receive_async(&self) -> Result<Typed<S, shared::Request>> {
        self.0.receive_async().await.map(Typed::new)
    }

    /// Like [`shared::Target::serve`].
    pub fn serve(
        &self,
        threads: usize,
        handler: impl Fn(Typed<S, shared::Request>) + Sync,
    ) -> Result<()> {
        self.0.serve(threads, |request| handler(Typed::new(request)))
    }
}

impl<S: Schema> Typed<S, shared::ReplyStream> {
    /// Like `send`.
    pub async fn send_async(&mut self, item: &S::Reply<'_>) -> Result<()> {
        filled(self.0.loan_async(item.encoded_len()?).await?, item)?.send()
    }
}
