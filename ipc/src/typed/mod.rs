//! Handles that carry values instead of bytes.
//!
//! Both ends share a [`Schema`]. A peer that states another is refused when it connects, and a
//! message that does not decode fails alone. A value is encoded straight into its loan, and what is
//! decoded can borrow from the message. The `serde` feature adds the codecs `Postcard` and `MessagePack`.
//!
//! ```no_run
//! use crossmem::typed::{Plain, Schema};
//! use crossmem::{Client, Target};
//!
//! struct Sum;
//!
//! impl Schema for Sum {
//!     const NAME: &str = "Sum/1";
//!     type Codec = Plain;
//!     type Message<'a> = [u32; 2];
//!     type Reply<'a> = u64;
//! }
//!
//! fn serve() -> crossmem::Result<()> {
//!     Target::named("sum").register_typed::<Sum>()?.serve(|&[a, b]| Ok(a as u64 + b as u64))
//! }
//!
//! fn ask() -> crossmem::Result<u64> {
//!     Client::named("sum").connect_typed::<Sum>()?.call(&[1, 2])?.value()
//! }
//! ```

mod client;
mod codec;
#[cfg(feature = "serde")]
mod message_pack;
#[cfg(feature = "serde")]
mod postcard;
mod target;
mod topic;

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

pub use codec::{Codec, Coded, Plain};
#[cfg(feature = "serde")]
pub use {self::postcard::Postcard, message_pack::MessagePack};

use crate::error::Result;

/// What a service or a topic carries.
pub trait Schema {
    /// A name with a version, such as `Quote/2`. Change it whenever an older peer would misread
    /// the messages. With the codec's name it may have 64 bytes.
    const NAME: &str;
    /// How values become bytes.
    type Codec: Codec;
    /// A call, a post or a topic's message.
    type Message<'a>: Coded<'a, Self::Codec>;
    /// A reply, or a stream's item. For a topic, `()`.
    type Reply<'a>: Coded<'a, Self::Codec>;
}

fn message_type<S: Schema>() -> String {
    let sizes = S::Message::SIZE.zip(S::Reply::SIZE);
    let sizes = sizes.map_or(String::new(), |sizes| format!(" {sizes:?}"));
    format!("{} {}{sizes}", S::Codec::NAME, S::NAME)
}

/// A handle or a guard `H` whose messages are those of `S`. It also has all the methods of `H`.
pub struct Typed<S, H>(H, PhantomData<fn() -> S>);

impl<S, H> Typed<S, H> {
    #[inline(always)]
    fn new(inner: H) -> Self {
        Self(inner, PhantomData)
    }

    /// The same, for bytes.
    pub fn into_inner(self) -> H {
        self.0
    }
}

impl<S, H> Deref for Typed<S, H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.0
    }
}

impl<S, H> DerefMut for Typed<S, H> {
    fn deref_mut(&mut self) -> &mut H {
        &mut self.0
    }
}

impl<S, H: Clone> Clone for Typed<S, H> {
    fn clone(&self) -> Self {
        Self::new(self.0.clone())
    }
}

impl<S, H: fmt::Debug> fmt::Debug for Typed<S, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The loan, with the value in it.
#[inline(always)]
fn filled<'a, C, L: DerefMut<Target = [u8]>>(mut loan: L, value: &impl Coded<'a, C>) -> Result<L> {
    value.encode(&mut loan)?;
    Ok(loan)
}

/// Gives guards the method that decodes them.
macro_rules! has_value {
    ($part:ident: $($guard:ty),*) => {$(
        impl<S: Schema> Typed<S, $guard> {
            /// Decodes it. The value can borrow from shared memory, which a faulty sender could still change.
            #[inline]
            pub fn value(&self) -> Result<S::$part<'_>> {
                Coded::decode(&self.0)
            }
        }
    )*};
}
use has_value;

macro_rules! can_be_shared {
    ($($handle:ident),*) => {$(
        impl<S> Typed<S, crate::$handle> {
            /// The same handle, [for many threads and for async code](crate::shared).
            pub fn share(self) -> Result<Typed<S, crate::shared::$handle>> {
                self.0.share().map(Typed::new)
            }
        }
    )*};
}

can_be_shared!(Client, Target, Publisher, Subscriber);
