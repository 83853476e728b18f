//! One publisher's log, and a subscriber's place in it. `abi/topic.rs` draws the memory.
//!
//! A subscriber pins a block, and then checks that it is not retired. The publisher retires a
//! batch of blocks, and then looks at the pins. A fence on each side makes one see the other.
//! So no message costs the publisher a look at any seat.

mod audience;
mod blocks;
mod hold;
mod log;
mod overseer;
mod reader;
mod seat;
mod writer;

pub use audience::Audience;
pub use overseer::{OverseenLog, Standing};
pub use reader::{Found, Glance, Reader};
pub use seat::Seat;
pub use writer::{Draft, Keeping, MAX_LOANS, Writer};
