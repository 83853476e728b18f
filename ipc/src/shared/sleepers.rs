//! The threads and tasks that sleep on one shared handle.

use std::collections::BTreeMap;
use std::task::Waker;

/// Names one wait. A later wait has a greater one.
pub type WaitId = u64;

/// Who sleeps, and how to wake them.
#[derive(Clone, Copy, Debug)]
pub enum Waiter<'a> {
    Thread(&'a Waker),
    Task(&'a Waker),
}

#[derive(Debug)]
struct Asleep<C> {
    cause: C,
    waker: Waker,
    is_thread: bool,
}

/// Each sleeps for a cause of type `C`. One that is woken is no longer listed.
#[derive(Debug)]
pub struct Sleepers<C> {
    asleep: BTreeMap<WaitId, Asleep<C>>,
    /// Those that wait behind others. They can be many, so no event leads to a look at each.
    queued: BTreeMap<WaitId, Asleep<C>>,
    retired: Retired,
}

impl<C: Copy> Sleepers<C> {
    pub fn new() -> Self {
        Self { asleep: BTreeMap::new(), queued: BTreeMap::new(), retired: Retired::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.asleep.is_empty() && self.queued.is_empty()
    }

    pub fn add(&mut self, id: WaitId, cause: C, waiter: Waiter<'_>, is_queued: bool) {
        self.remove(id);
        let (Waiter::Thread(waker) | Waiter::Task(waker)) = waiter;
        let is_thread = matches!(waiter, Waiter::Thread(_));
        let sleepers = if is_queued { &mut self.queued } else { &mut self.asleep };
        sleepers.insert(id, Asleep { cause, waker: waker.clone(), is_thread });
    }

    #[inline]
    pub fn remove(&mut self, id: WaitId) {
        if !self.is_empty() {
            let waker = self.take(id);
            self.retired.unused.extend(waker);
        }
    }

    pub fn wake(&mut self, id: WaitId) {
        let waker = self.take(id);
        self.retired.due.extend(waker);
    }

    fn take(&mut self, id: WaitId) -> Option<Waker> {
        self.asleep.remove(&id).or_else(|| self.queued.remove(&id)).map(|sleeper| sleeper.waker)
    }

    pub fn wake_the_queued(&mut self) {
        self.retired
            .due
            .extend(std::mem::take(&mut self.queued).into_values().map(|sleeper| sleeper.waker));
    }

    pub fn wake_all(&mut self) {
        self.wake_if(|_| true);
        self.wake_the_queued();
    }

    pub fn any(&self, has_cause: impl Fn(C) -> bool) -> bool {
        // The newest first, as those that have slept for long are seldom the ones asked for.
        self.asleep.values().rev().any(|sleeper| has_cause(sleeper.cause))
    }

    /// A thread is bound to come when it is woken. A task is not, so then all are woken.
    pub fn wake_enough_for_one(&mut self, has_cause: impl Fn(C) -> bool) {
        let mut from = 0;
        while let Some((&id, sleeper)) =
            self.asleep.range(from..).find(|(_, sleeper)| has_cause(sleeper.cause))
        {
            let is_thread = sleeper.is_thread;
            self.wake(id);
            if is_thread {
                break;
            }
            from = id;
        }
    }

    pub fn wake_a_thread(&mut self) {
        if let Some((&id, _)) =
            self.asleep.iter().chain(&self.queued).find(|(_, sleeper)| sleeper.is_thread)
        {
            self.wake(id);
        }
    }

    /// Not those that are queued.
    pub fn wake_if(&mut self, mut is_due: impl FnMut(C) -> bool) {
        let asleep = self.asleep.iter();
        let due: Vec<WaitId> =
            asleep.filter(|(_, sleeper)| is_due(sleeper.cause)).map(|(&id, _)| id).collect();
        due.into_iter().for_each(|id| self.wake(id));
    }

    /// Whether anyone sleeps, or there are wakers to [take](Self::take_retired).
    #[inline(always)]
    pub fn need_care(&self) -> bool {
        self.asleep.len() + self.queued.len() + self.retired.due.len() + self.retired.unused.len()
            > 0
    }

    pub fn take_retired(&mut self) -> Retired {
        std::mem::take(&mut self.retired)
    }
}

/// Wakers that are done with. To wake or drop one runs foreign code, which may use the
/// handle, so that has to wait until the lock is released.
#[derive(Debug, Default)]
pub struct Retired {
    due: Vec<Waker>,
    unused: Vec<Waker>,
}

impl Retired {
    pub fn wake(self) {
        self.due.into_iter().for_each(Waker::wake);
    }
}
