//! Waiting without the GIL, in slices between which Python's signal handlers run.

use std::time::{Duration, Instant};

use crossmem::Error;
use pyo3::prelude::*;

use crate::errors::{OrRaise, exception};
use crate::lingering::Lingering;
use crate::options::seconds;

/// The longest that Ctrl-C goes unnoticed.
pub const SLICE: Duration = Duration::from_millis(100);

/// A wait that has lasted so many slices may be a stall.
const SLICES_TO_STALL: u32 = 10;

/// A few microseconds.
const LOOKS_WITH_GIL: u32 = 64;

/// Looks for what a busy peer is about to send. Releasing the GIL for that would add to the
/// latency, and by milliseconds if another thread took it.
#[inline]
pub fn look_briefly<T>(
    mut look: impl FnMut() -> crossmem::Result<Option<T>>,
) -> PyResult<Option<T>> {
    for _ in 0..LOOKS_WITH_GIL {
        if let Some(found) = look().or_raise()? {
            return Ok(Some(found));
        }
        std::hint::spin_loop();
    }
    Ok(None)
}

/// When a wait ends, if ever.
#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub fn after(timeout: Option<f64>) -> PyResult<Self> {
        crate::exit::guard_thread();
        let timeout = timeout.map(|timeout| seconds("timeout", timeout)).transpose()?;
        Ok(Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout))))
    }

    /// How long to wait next. Less than [`SLICE`] only for the last time.
    pub fn next_slice(self) -> Duration {
        self.0.map_or(SLICE, |end| end.saturating_duration_since(Instant::now()).min(SLICE))
    }

    /// Repeats `attempt`, which waits for as long as it is told, until that is not why it fails.
    #[inline]
    pub fn wait<T: Send>(
        self,
        py: Python<'_>,
        attempt: impl FnMut(Duration) -> crossmem::Result<T> + Send,
    ) -> PyResult<T> {
        self.wait_beside(py, None, attempt)
    }

    /// Like [`Self::wait`], for a wait that `views` can stall.
    #[inline]
    pub fn wait_beside<T: Send>(
        self,
        py: Python<'_>,
        views: Option<&Lingering>,
        attempt: impl FnMut(Duration) -> crossmem::Result<T> + Send,
    ) -> PyResult<T> {
        self.wait_for_target(py, views, Duration::ZERO, attempt)
    }

    /// Like [`Self::wait_beside`], and carries the `patience` for a target that is away over the slices.
    #[inline]
    pub fn wait_for_target<T: Send>(
        self,
        py: Python<'_>,
        views: Option<&Lingering>,
        patience: Duration,
        mut attempt: impl FnMut(Duration) -> crossmem::Result<T> + Send,
    ) -> PyResult<T> {
        let (mut slices, mut away) = (0_u32, Duration::ZERO);
        loop {
            let slice = self.next_slice();
            let slice = if away.is_zero() { slice } else { slice.min(patience - away) };
            // Only a wait that has met an absence reads the clock for it.
            let began = (!away.is_zero()).then(Instant::now);
            match py.detach(|| attempt(slice)) {
                Err(Error::NotActive { .. } | Error::NoDaemon(_))
                    if slice == SLICE && away + slice < patience =>
                {
                    away = patience.min(away + began.map_or(slice, |began| began.elapsed()));
                    py.check_signals()?;
                }
                Err(
                    error @ (Error::TimedOut
                    | Error::QueueFull
                    | Error::BuffersFull
                    | Error::Backlogged),
                ) => {
                    if std::mem::take(&mut away).is_zero() && slice < SLICE {
                        return Err(views
                            .into_iter()
                            .fold(exception(error), |error, views| views.blame(py, error)));
                    }
                    py.check_signals()?;
                    slices = slices.saturating_add(1);
                    views
                        .filter(|_| slices == SLICES_TO_STALL)
                        .map_or(Ok(()), |views| views.warn(py))?;
                }
                outcome => return outcome.or_raise(),
            }
        }
    }
}
