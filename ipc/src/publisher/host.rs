//! A publisher's dealings with svcd: seats come from it, and go to each new one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::abi::Message;
use crate::control::{Keeper, Letter, Role, descriptors};
use crate::error::Result;
use crate::sys::{Event, Fd, Interest, Wire, hangs_up};
use crate::topic::Audience;

pub struct Host {
    pub audience: Audience,
    /// The log, the log (read-only) and the attention word.
    pub files: [Arc<Fd>; 3],
}

impl Role for Host {
    fn introduce(&mut self, letters: &mut VecDeque<Letter>, keeper: &Keeper) {
        // Or a subscriber whose feed went with the old svcd would seem to be served.
        let gone =
            self.audience.guests.iter().filter(|guest| hangs_up(&*guest.wire, Duration::ZERO));
        for token in Vec::from_iter(gone.map(|guest| guest.party.token)) {
            self.hear(Event { token, hung_up: true }, keeper);
        }
        letters[0].1.extend(self.files.clone().map(|file| file as _));
        for guest in &self.audience.guests {
            letters.push_back((
                Message::Seat(guest.party),
                vec![guest.file.clone(), guest.wire.clone()],
            ));
        }
    }

    fn take(&mut self, message: Message, fds: Vec<Fd>, keeper: &Keeper) -> Result<Option<Message>> {
        let Message::Seat(party) = message else { return Ok(None) };
        let [file, wire] = descriptors(fds)?;
        // svcd seats a subscriber anew only after its wire has hung up.
        self.hear(Event { token: party.token, hung_up: true }, keeper);
        let wire = Arc::new(Wire(wire));
        keeper.poller.add(&*wire, Interest::Input, party.token)?;
        self.audience
            .admit(party, file, Arc::clone(&wire))
            .inspect_err(|_| keeper.poller.remove(&*wire))?;
        keeper.news.raise();
        Ok(None)
    }

    /// A subscriber rings when it has made room, and when it leaves.
    fn hear(&mut self, event: Event, keeper: &Keeper) {
        self.audience.guests.retain(|guest| {
            if guest.party.token != event.token {
                return true;
            }
            guest.wire.drain();
            keeper.news.raise();
            // The event may be that of an earlier seat.
            let is_gone = event.hung_up && hangs_up(&*guest.wire, Duration::ZERO);
            if is_gone {
                keeper.poller.remove(&*guest.wire);
            }
            !is_gone
        });
    }
}
