//! One wait on a shared handle, by a thread or by a task.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::sleepers::{WaitId, Waiter};
use super::state::{Core, Locked, Side, State};
use crate::error::{Error, Result};
use crate::handle::{Pacer, SPIN_TIME, Step, Wait};
use crate::sys::{Instant, Parker};

/// More would only fight over the lock.
const MAX_SPINNERS: u32 = 2;
/// Spins between two looks, in which the lock is free for those with work to do.
const SPINS_PER_LOOK: u32 = 4;

/// Something to wait for. Every method runs under the lock.
pub trait Goal<S: Side> {
    type Output;

    /// Reaches the goal, if that takes no waiting.
    fn attempt(&mut self, state: &mut State<S>, id: WaitId) -> Result<Option<Self::Output>>;

    /// What to sleep for, after a failed attempt. One more comes before the sleep.
    fn before_sleep(&mut self, side: &mut S) -> S::Cause;

    /// Comes before the first attempt after a sleep, and before the last of all.
    fn after_sleep(&mut self) {}

    /// False if a task should let others run first, as the goal is hardly ever at hand.
    fn is_worth_a_first_look(&self) -> bool {
        true
    }

    /// Whether looking again soon could help.
    fn is_worth_spinning(&self) -> bool {
        true
    }

    /// The wait is over, in whatever way.
    fn leave(&mut self, _state: &mut State<S>, _ticket: WaitId) {}

    fn timeout_error(&self) -> Error {
        Error::TimedOut
    }
}

impl<S: Side> Core<S> {
    /// Reaches `goal`, if that takes no waiting.
    #[inline]
    pub fn attempt<G: Goal<S>>(&self, mut goal: G) -> Result<Option<G::Output>> {
        let mut state = self.lock()?;
        let id = state.next_id();
        let outcome = goal.attempt(&mut state, id);
        goal.leave(&mut state, id);
        outcome
    }

    /// Blocks this thread until `goal` is reached.
    #[inline]
    pub fn wait<G: Goal<S>>(&self, mut goal: G, timeout: Option<Duration>) -> Result<G::Output> {
        let mut state = self.lock()?;
        let id = state.next_id();
        let outcome = match goal.attempt(&mut state, id).transpose() {
            Some(outcome) => outcome,
            None => {
                let is_needless = state.spinners >= MAX_SPINNERS || !goal.is_worth_spinning();
                let wait = state.side.wait_mode();
                let mut pacer = state.habit.pacer(wait, is_needless, timeout);
                let outcome;
                (state, outcome) = self.keep_waiting(state, &mut goal, id, &mut pacer);
                state.habit.learn(pacer.slept_since());
                state.sleepers.remove(id);
                if !state.has_watcher {
                    state.sleepers.wake_a_thread();
                }
                outcome
            }
        };
        goal.leave(&mut state, id);
        outcome
    }

    fn keep_waiting<'a, G: Goal<S>>(
        &'a self,
        mut state: Locked<'a, S>,
        goal: &mut G,
        id: WaitId,
        pacer: &mut Pacer,
    ) -> (Locked<'a, S>, Result<G::Output>) {
        let mut step = pacer.step();
        loop {
            match step {
                Step::Spin => {
                    state.spinners += 1;
                    drop(state);
                    let mut steps = (0..SPINS_PER_LOOK).map(|_| pacer.step());
                    step = steps.find(|&step| step != Step::Spin).unwrap_or(Step::Spin);
                    state = self.lock_again();
                    state.spinners -= 1;
                }
                Step::Check => {
                    state.drain();
                    // It never sleeps, and yet must not give way for good.
                    goal.after_sleep();
                    step = pacer.step();
                }
                Step::Sleep(limit) => {
                    let parker = match Parker::of_this_thread() {
                        Ok(parker) => parker,
                        Err(error) => return (state, Err(error)),
                    };
                    let waker = Waker::from(Arc::clone(&parker));
                    if let Some(outcome) =
                        prepare_to_sleep(&mut state, goal, id, Waiter::Thread(&waker))
                    {
                        return (state, outcome);
                    }
                    state = self.sleep(state, &parker, id, limit);
                    goal.after_sleep();
                    step = pacer.step();
                }
                Step::TimedOut => {
                    goal.after_sleep();
                    let outcome = goal.attempt(&mut state, id).transpose();
                    return (state, outcome.unwrap_or_else(|| Err(goal.timeout_error())));
                }
            }
            if let Some(outcome) = goal.attempt(&mut state, id).transpose() {
                return (state, outcome);
            }
        }
    }

    fn sleep<'a>(
        &'a self,
        mut state: Locked<'a, S>,
        parker: &Parker,
        id: WaitId,
        limit: Option<Duration>,
    ) -> Locked<'a, S> {
        let watches = !std::mem::replace(&mut state.has_watcher, true);
        drop(state);
        let is_readable = parker.park(watches.then(|| self.descriptor()), limit);
        let mut state = self.lock_again();
        state.has_watcher &= !watches;
        state.sleepers.remove(id);
        if is_readable {
            state.drain();
        }
        state
    }

    fn lock_again(&self) -> Locked<'_, S> {
        self.lock().expect("a thread that forked in the middle of a wait cannot go on with it")
    }

    /// Like [`Self::wait`], for a task. The goal is reached only in the poll that completes.
    #[inline]
    pub async fn wait_async<G: Goal<S>>(self: &Arc<Self>, goal: G) -> Result<G::Output> {
        // Or a task whose goals are always at hand would never let another run.
        #[cfg(feature = "tokio")]
        tokio::task::coop::consume_budget().await;
        let mut wait = TaskWait::new(self, goal);
        poll_fn(|context| wait.poll(context).map_or(Poll::Pending, Poll::Ready)).await
    }
}

/// Lists a sleeper and arms the descriptor for it. `Some` if it need not sleep after all.
fn prepare_to_sleep<S: Side, G: Goal<S>>(
    state: &mut State<S>,
    goal: &mut G,
    id: WaitId,
    waiter: Waiter<'_>,
) -> Option<Result<G::Output>> {
    let cause = goal.before_sleep(&mut state.side);
    state.sleepers.add(id, cause, waiter, S::is_queued(cause));
    state.settle();
    goal.attempt(state, id).transpose()
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    New,
    Looking,
    /// It lets other tasks run and then looks again, which is a task's way to spin.
    /// A short wait never reads the clock.
    Yielding(Option<Instant>),
    /// With the time at which the wait began.
    Asleep(Instant),
}

/// Once it has reached its goal, the next poll begins another wait for it.
pub struct TaskWait<C: Borrow<Arc<Core<S>>>, S: Side, G: Goal<S>> {
    pub core: C,
    pub goal: G,
    progress: Progress,
    side: PhantomData<fn() -> S>,
}

struct Progress {
    /// From the first attempt until the wait is over.
    id: Option<WaitId>,
    stage: Stage,
}

impl<C: Borrow<Arc<Core<S>>>, S: Side, G: Goal<S>> TaskWait<C, S, G> {
    #[inline]
    pub fn new(core: C, goal: G) -> Self {
        Self { core, goal, progress: Progress { id: None, stage: Stage::New }, side: PhantomData }
    }

    #[inline]
    pub fn poll(&mut self, context: &mut Context<'_>) -> Option<Result<G::Output>> {
        self.progress.poll(self.core.borrow(), &mut self.goal, context)
    }
}

impl Progress {
    #[inline]
    fn poll<S: Side, G: Goal<S>>(
        &mut self,
        core: &Arc<Core<S>>,
        goal: &mut G,
        context: &mut Context<'_>,
    ) -> Option<Result<G::Output>> {
        if matches!(self.stage, Stage::New) && !goal.is_worth_a_first_look() {
            self.stage = Stage::Looking;
            context.waker().wake_by_ref();
            return None;
        }
        let mut state = match core.lock() {
            Ok(state) => state,
            Err(error) => return Some(Err(error)),
        };
        if state.drivers.is_empty() {
            // At once, or a missing driver would show only when a wait is long.
            return go_on_with_driver(core, state, context);
        }
        let id = *self.id.get_or_insert_with(|| state.next_id());
        if let Stage::Asleep(_) = self.stage {
            state.sleepers.remove(id);
            goal.after_sleep();
        }
        let mut outcome = goal.attempt(&mut state, id).transpose();
        if outcome.is_none() {
            if goal.is_worth_spinning() && self.goes_on_yielding(&mut state) {
                drop(state);
                context.waker().wake_by_ref();
                return None;
            }
            if !state.has_driver() {
                return go_on_with_driver(core, state, context);
            }
            self.stage = Stage::Asleep(match self.stage {
                Stage::Yielding(Some(began)) | Stage::Asleep(began) => began,
                _ => Instant::now(),
            });
            outcome = prepare_to_sleep(&mut state, goal, id, Waiter::Task(context.waker()));
        }
        outcome.inspect(|_| self.leave(goal, &mut state))
    }

    #[inline]
    fn goes_on_yielding<S: Side>(&mut self, state: &mut State<S>) -> bool {
        match &mut self.stage {
            Stage::New | Stage::Looking => {
                let yields = state.wait_mode() != Wait::Sleep;
                if yields {
                    self.stage = Stage::Yielding(None);
                }
                yields
            }
            Stage::Yielding(since) => {
                let now = Instant::now();
                now - *since.get_or_insert(now) < SPIN_TIME
            }
            Stage::Asleep(_) => false,
        }
    }

    #[inline]
    fn leave<S: Side>(&mut self, goal: &mut impl Goal<S>, state: &mut State<S>) {
        match std::mem::replace(&mut self.stage, Stage::New) {
            Stage::Yielding(_) => state.habit.learn(None),
            Stage::Asleep(began) => state.habit.learn(Some(began)),
            Stage::New | Stage::Looking => {}
        }
        if let Some(id) = self.id.take() {
            state.sleepers.remove(id);
            goal.leave(state, id);
        }
    }
}

#[cold]
fn go_on_with_driver<S: Side, T>(
    core: &Arc<Core<S>>,
    state: Locked<'_, S>,
    context: &mut Context<'_>,
) -> Option<Result<T>> {
    drop(state);
    context.waker().wake_by_ref();
    core.spawn_driver().err().map(Err)
}

impl<C: Borrow<Arc<Core<S>>>, S: Side, G: Goal<S>> Drop for TaskWait<C, S, G> {
    #[inline]
    fn drop(&mut self) {
        if self.progress.id.is_some()
            && let Ok(mut state) = self.core.borrow().lock()
        {
            self.progress.leave(&mut self.goal, &mut state);
        }
    }
}
