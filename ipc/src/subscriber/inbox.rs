//! The feeds that svcd has sent, until the subscriber takes them up.

use std::sync::Arc;

use crate::abi::Message;
use crate::control::{Keeper, Role, descriptors};
use crate::error::{Error, Result};
use crate::sys::{AtomicU64, Fd, Ordering};
use crate::topic::Reader;

pub struct Inbox {
    pub readers: Vec<Reader>,
    pub missed: u64,
    /// Not 0 while there is something here.
    pub has_news: Arc<AtomicU64>,
    pub is_latest: bool,
}

impl Role for Inbox {
    fn take(&mut self, message: Message, fds: Vec<Fd>, keeper: &Keeper) -> Result<Option<Message>> {
        let answer = match message {
            Message::Feed(publisher) => {
                // Or a program that does not receive would keep a descriptor for every dead publisher.
                for mut freed in self.readers.extract_if(.., |reader| reader.is_freed()) {
                    freed.pass_over_all(&mut self.missed);
                }
                match Reader::new(publisher, descriptors(fds)?, self.is_latest) {
                    Err(error) if is_shortage(&error) => return Err(error),
                    // A publisher's garbage would be no better the next time.
                    reader => self.readers.extend(reader),
                }
                Some(Message::Taken)
            }
            Message::Missed(count) => {
                self.missed = self.missed.saturating_add(count);
                None
            }
            _ => return Ok(None),
        };
        self.has_news.store(1, Ordering::Relaxed);
        keeper.news.raise();
        Ok(answer)
    }
}

fn is_shortage(error: &Error) -> bool {
    matches!(error, Error::System { cause, .. } if cause.raw_os_error() == Some(libc::ENOMEM))
}
