//! A client or a target that does as the test says. It is built against each release as well as
//! today's library, so it may use only what the oldest release has.

use std::collections::HashMap;
use std::time::Duration;

use crossmem::{Client, Error, Loan, Pending, Target};
use serde::{Deserialize, Serialize};

use crate::fixture::{Cue, ID, Sink, assert_echoes, message, mixed_message};

#[derive(Deserialize, Serialize)]
pub enum Role {
    /// Takes [`Order`]s.
    Client,
    Sink(Sink),
    /// A target that lets its pool fill. It is told how many senders must each get how many
    /// posts through, and then says the most elements and bytes that it has held at once.
    Gauge {
        elements: u32,
        buffers: u32,
    },
}

#[derive(Deserialize, Serialize)]
pub enum Order {
    /// Makes so many calls, of many lengths, and checks their echoes.
    Echo(u64),
    /// Makes so many posts, of many lengths. Gives how many it has made in all.
    Post(u64),
    /// Posts until the test says go, with this length or with many. Gives the same.
    Stream(Option<usize>),
    /// Gives the posts that the target has left unconfirmed by its end.
    Flush,
    /// Takes a loan of this length if there is room, and keeps it.
    Loan(usize),
    /// Posts the last loan that it has kept.
    PostLoan,
    /// Makes a call, and leaves the reply.
    Call,
    /// Waits for that reply.
    Collect,
}

/// A count, or a response code.
pub type Answer = Result<u64, u16>;

pub fn run(cue: &mut Cue) {
    match cue.hear() {
        Role::Client => be_client(cue),
        Role::Sink(sink) => sink.run(cue),
        Role::Gauge { elements, buffers } => be_gauge(cue, elements, buffers),
    }
}

fn be_client(cue: &mut Cue) {
    let client = Client::connect(ID).unwrap();
    let mut state = ClientState { client: &client, posts: 0, loans: Vec::new(), call: None };
    cue.go();
    loop {
        let outcome = state.obey(cue.hear(), cue);
        let answer: Answer = outcome.map_err(|error| error.response().expect("a response code"));
        cue.tell(answer);
    }
}

struct ClientState<'a> {
    client: &'a Client,
    posts: u64,
    loans: Vec<Loan<'a>>,
    call: Option<Pending<'a>>,
}

impl ClientState<'_> {
    fn obey(&mut self, order: Order, cue: &mut Cue) -> crossmem::Result<u64> {
        let client = self.client;
        match order {
            Order::Echo(calls) => {
                (0..calls).for_each(|number| assert_echoes(client, &mixed_message(number)));
                Ok(calls)
            }
            Order::Post(posts) => (0..posts).try_for_each(|_| self.post(None)).map(|()| self.posts),
            Order::Stream(len) => {
                cue.repeat(|_| self.post(len).unwrap());
                Ok(self.posts)
            }
            Order::Flush => match client.flush() {
                Err(Error::Unconfirmed { posts, .. }) => Ok(posts),
                flushed => flushed.map(|()| 0),
            },
            Order::Loan(len) => {
                self.loans.push(client.try_loan(len)?);
                Ok(0)
            }
            Order::PostLoan => self.loans.pop().unwrap().post().map(|()| 0),
            Order::Call => {
                self.call = Some(client.loan(0)?.call()?);
                Ok(0)
            }
            Order::Collect => self.call.take().unwrap().wait().map(|_| 0),
        }
    }

    fn post(&mut self, len: Option<usize>) -> crossmem::Result<()> {
        let number = self.posts;
        let post = len.map_or_else(|| mixed_message(number), |len| message(number, len));
        self.client.post(&post).map(|()| self.posts += 1)
    }
}

fn be_gauge(cue: &mut Cue, elements: u32, buffers: u32) {
    /// The longest message that takes no buffer space.
    const INLINE: usize = 160;
    let target = Target::options(ID).elements(elements).buffers(buffers).register().unwrap();
    let mut totals = HashMap::<u64, u64>::new();
    cue.go();
    loop {
        let (senders, posts): (usize, u64) = cue.hear();
        let (before, mut held, mut most) = (totals.clone(), Vec::new(), (0, 0));
        let is_served =
            |(sender, total): &(&u64, &u64)| **total >= before.get(sender).unwrap_or(&0) + posts;
        while totals.iter().filter(is_served).count() < senders {
            // It lets go only once nothing more comes, so that one post too many would show.
            let post = match target.receive_timeout(Duration::from_millis(1)) {
                Err(Error::TimedOut) => {
                    held.clear();
                    continue;
                }
                post => post.unwrap(),
            };
            let number = totals.entry(post.sender().connection()).or_default();
            assert!(*post == message(*number, post.len()), "post {number} is wrong");
            *number += 1;
            held.push(post);
            let bytes = held.iter().map(|post| post.len()).filter(|&len| len > INLINE).sum();
            most = (held.len().max(most.0), usize::max(bytes, most.1));
        }
        cue.tell(most);
    }
}
