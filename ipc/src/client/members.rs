//! The connections of a client that follows a name or an ID: to each member, and after each restart.

use std::time::Duration;

use super::dial::Dial;
use super::single::{Probe, Single};
use crate::abi::Roster;
use crate::error::{Absence, Error, Result};
use crate::sys::{coarse_millis, random};

/// While some member serves, svcd is asked no more often.
const ASK_INTERVAL_MS: u64 = 100;
/// A svcd that is slow or stopped must not take the time from those that serve.
const REST_PER_ASK: u64 = 10;
/// How long svcd may take to answer a client that has been connected.
const ANSWER_TIME: Duration = Duration::from_millis(500);
/// So many calls go round the members one by one, before the time decides.
const FIRST_CALLS: u32 = 64;

/// A connection, as a plain or a shared client keeps it.
pub trait Member {
    fn unconfirmed(&self) -> u64;
    /// Whether a guard borrows it.
    fn is_borrowed(&self) -> bool;
}

struct Listed<M> {
    member: M,
    token: u64,
    probe: Probe,
    /// Whether its unconfirmed posts have been counted as lost.
    is_settled: bool,
}

pub struct Members<M> {
    pub dial: Dial,
    live: Vec<Listed<M>>,
    /// Those that take nothing new.
    ended: Vec<Listed<M>>,
    /// Of `live`: who got the last call, and who gets the posts.
    current: usize,
    home: usize,
    roster: Roster,
    chosen_at_ms: u64,
    asked_at_ms: u64,
    rest_ms: u64,
    first_calls_left: u32,
    lost_posts: u64,
    has_unnoticed_end: bool,
}

impl<M> Members<M> {
    pub fn new(dial: Dial) -> Self {
        let (live, ended, roster) = (Vec::new(), Vec::new(), Roster(0));
        Self {
            dial,
            live,
            ended,
            current: 0,
            home: 0,
            roster,
            chosen_at_ms: 0,
            asked_at_ms: 0,
            rest_ms: 0,
            first_calls_left: 0,
            lost_posts: 0,
            has_unnoticed_end: false,
        }
    }

    /// The same members, as another kind of client keeps them.
    pub fn convert<N>(self, convert: impl Fn(M) -> Result<N>) -> Result<Members<N>> {
        let Self {
            dial,
            live,
            ended,
            current,
            home,
            roster,
            chosen_at_ms,
            asked_at_ms,
            rest_ms,
            first_calls_left,
            lost_posts,
            has_unnoticed_end,
        } = self;
        let convert = |Listed { member, token, probe, is_settled }| {
            Ok(Listed { member: convert(member)?, token, probe, is_settled })
        };
        let [live, ended] =
            [live, ended].map(|list| list.into_iter().map(convert).collect::<Result<_>>());
        Ok(Members {
            dial,
            live: live?,
            ended: ended?,
            current,
            home,
            roster,
            chosen_at_ms,
            asked_at_ms,
            rest_ms,
            first_calls_left,
            lost_posts,
            has_unnoticed_end,
        })
    }
}

impl<M: Member> Members<M> {
    /// The member for the next message, and whether it takes this client's posts. It never waits for one.
    #[inline(always)]
    pub fn pick(
        &mut self,
        is_one_way: bool,
        adopt: impl Fn(Single) -> Result<M>,
    ) -> Result<(&M, bool)> {
        if self.unchanged(if is_one_way { self.home } else { self.current }).is_none() {
            self.refresh(&adopt)?;
        }
        if !is_one_way && self.live.len() > 1 {
            self.choose();
        }
        let index = if is_one_way { self.home } else { self.current };
        Ok((&self.live[index].member, index == self.home))
    }

    /// What [`Self::pick`] would give, if that takes no work. It is the one that takes the posts.
    #[inline(always)]
    pub fn at_hand(&self, is_one_way: bool) -> Option<&M> {
        if is_one_way || self.live.len() == 1 { self.unchanged(self.home) } else { None }
    }

    #[inline(always)]
    fn unchanged(&self, index: usize) -> Option<&M> {
        let Listed { member, probe, .. } = self.live.get(index)?;
        (probe.takes_messages() && probe.roster().with_stalled(false) == self.roster)
            .then_some(member)
    }

    /// A member that has just answered is awake, and the others would have to be woken. So it
    /// gets the calls that follow each other within one tick of the coarse clock.
    #[inline]
    fn choose(&mut self) {
        let (now, current) = (coarse_millis(), &self.live[self.current].probe);
        if now == self.chosen_at_ms && self.first_calls_left == 0 && !current.has_own_messages() {
            return;
        }
        (self.chosen_at_ms, self.first_calls_left) = (now, self.first_calls_left.saturating_sub(1));
        let burden = |&index: &usize| {
            let probe = &self.live[index].probe;
            (!probe.takes_messages(), probe.roster().is_stalled(), probe.load())
        };
        let in_rotation = (1..=self.live.len()).map(|step| (self.current + step) % self.live.len());
        self.current = in_rotation.min_by_key(burden).unwrap_or(0);
    }

    /// Fails if no member is left.
    #[cold]
    fn refresh(&mut self, adopt: &dyn Fn(Single) -> Result<M>) -> Result<()> {
        let home = self.live.get(self.home).map(|listed| listed.token);
        self.ended.extend(self.live.extract_if(.., |listed| !listed.probe.takes_messages()));
        self.settle();
        let now = coarse_millis();
        let interval = if self.live.is_empty() { 1 } else { ASK_INTERVAL_MS + self.rest_ms };
        let asked = if now - self.asked_at_ms >= interval {
            let asked = self.ask(adopt);
            (self.asked_at_ms, self.rest_ms) = (now, REST_PER_ASK * (coarse_millis() - now));
            asked
        } else {
            Ok(())
        };
        if self.live.is_empty() {
            return asked.and(Err(self.dial.absence(Absence::NotRegistered)));
        }
        self.dial.svc.answer_time = ANSWER_TIME;
        let still_home = self.live.iter().position(|listed| Some(listed.token) == home);
        self.home = still_home.unwrap_or_else(|| random() as usize % self.live.len());
        self.current %= self.live.len();
        Ok(())
    }

    fn ask(&mut self, adopt: &dyn Fn(Single) -> Result<M>) -> Result<()> {
        let (tokens, mut failure) = (self.dial.find()?, Ok(()));
        let (roster, mut refusal) = (Roster::of(tokens.iter().flatten().copied()), Ok(()));
        for token in tokens {
            let is_connected = |listed: &Listed<M>| token.is_none_or(|token| token == listed.token);
            if self.live.iter().any(is_connected) {
                continue;
            }
            let listed = self.dial.attach(token).and_then(|single| {
                let (token, probe) = (single.token, single.probe());
                Ok(Listed { member: adopt(single)?, token, probe, is_settled: false })
            });
            match listed {
                Ok(listed) => {
                    self.live.push(listed);
                    self.first_calls_left = FIRST_CALLS;
                    // Or all new clients would begin with the same.
                    self.current = random() as usize % self.live.len();
                }
                // It is hidden from this client.
                Err(Error::NotActive { cause: Absence::NotRegistered, .. }) if token.is_some() => {}
                // Asking again would not change it.
                Err(error @ (Error::TypeMismatch(_) | Error::NotPermitted(_))) => {
                    refusal = Err(error)
                }
                Err(error) => failure = Err(error),
            }
        }
        // Otherwise it is asked again before long.
        if failure.is_ok() {
            self.roster = roster;
        }
        failure.and(refusal)
    }

    /// Counts what the members that are over have not confirmed, and lets go of them.
    fn settle(&mut self) {
        for listed in self.live.iter_mut().chain(&mut self.ended) {
            if listed.probe.is_over() && !std::mem::replace(&mut listed.is_settled, true) {
                self.lost_posts += listed.member.unconfirmed();
                self.has_unnoticed_end = true;
            }
        }
        self.ended.retain(|listed| !listed.is_settled || listed.member.is_borrowed());
    }

    /// Those that may still answer or confirm something.
    pub fn working(&self) -> impl Iterator<Item = &M> {
        self.live
            .iter()
            .chain(&self.ended)
            .filter(|listed| !listed.is_settled)
            .map(|listed| &listed.member)
    }

    /// Whether one has ended since the last call.
    pub fn notice_ends(&mut self) -> bool {
        self.settle();
        std::mem::take(&mut self.has_unnoticed_end)
    }

    pub fn takes_messages(&self) -> bool {
        self.live.iter().any(|listed| listed.probe.takes_messages())
    }

    pub fn unconfirmed(&self) -> u64 {
        self.lost_posts + self.working().map(M::unconfirmed).sum::<u64>()
    }

    /// Call when each of those that [work](Self::working) has been flushed. Each loss is reported once.
    pub fn report_losses(&mut self) -> Result<()> {
        self.settle();
        match std::mem::take(&mut self.lost_posts) {
            0 => Ok(()),
            posts => Err(self.dial.unconfirmed(posts)),
        }
    }
}

/// The flush of one member. Its losses are [reported](Members::report_losses) with all the others.
pub fn unless_lost(flush: Result<bool>) -> Result<bool> {
    match flush {
        Err(Error::Unconfirmed { .. }) => Ok(true),
        flush => flush,
    }
}
