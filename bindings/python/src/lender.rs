//! A guard that one wait at a time borrows, without a lock held meanwhile.

use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

enum State<G> {
    Idle(G),
    Lent,
    Closed,
}

pub struct Lender<G> {
    state: Mutex<State<G>>,
    /// The error for a guard that is not there.
    absence: &'static str,
}

impl<G> Lender<G> {
    pub fn new(guard: G, absence: &'static str) -> Self {
        Self { state: Mutex::new(State::Idle(guard)), absence }
    }

    pub fn lend(&self) -> PyResult<Lent<'_, G>> {
        let mut state = self.state.lock();
        match std::mem::replace(&mut *state, State::Lent) {
            State::Idle(guard) => Ok(Lent { owner: self, guard: Some(guard) }),
            absent => {
                *state = absent;
                Err(PyValueError::new_err(self.absence))
            }
        }
    }

    pub fn is_closed(&self) -> bool {
        matches!(*self.state.lock(), State::Closed)
    }

    /// A wait that has the guard drops it when it ends.
    pub fn close(&self) {
        let state = std::mem::replace(&mut *self.state.lock(), State::Closed);
        drop(state);
    }
}

/// Puts the guard back, however its wait ends.
pub struct Lent<'a, G> {
    owner: &'a Lender<G>,
    guard: Option<G>,
}

impl<G> Lent<'_, G> {
    pub fn guard(&mut self) -> &mut G {
        self.guard.as_mut().expect("it is taken only at the end")
    }

    /// Closes the lender.
    pub fn finish(mut self) -> G {
        self.owner.close();
        self.guard.take().expect("it is taken only at the end")
    }
}

impl<G> Drop for Lent<'_, G> {
    fn drop(&mut self) {
        let mut state = self.owner.state.lock();
        if matches!(*state, State::Lent) {
            *state = self.guard.take().map_or(State::Closed, State::Idle);
        }
    }
}
