//! The subscribers of a case in which only the publisher is timed.

use anyhow::{Result, bail, ensure};

use crate::ends::Receiver;
use crate::payload::TORN;
use crate::round::END;
use crate::transport::Variation;

/// Each member waits for its next message, and gives the value.
pub struct Audience<F> {
    members: Vec<F>,
    variation: Variation,
}

impl<F: FnMut() -> Result<u64> + Send + 'static> Audience<F> {
    /// They behave as `variation` says.
    pub fn of(members: Vec<F>, variation: Variation) -> Box<dyn Receiver> {
        Box::new(Self { members, variation })
    }
}

impl<F: FnMut() -> Result<u64> + Send + 'static> Receiver for Audience<F> {
    fn answer(&mut self) -> Result<u64> {
        bail!("an audience does not reply")
    }

    fn take(&mut self) -> Result<u64> {
        match self.variation {
            Variation::Readers(_) => {
                let values =
                    self.members.iter_mut().map(|member| member()).collect::<Result<Vec<_>>>()?;
                ensure!(
                    values.iter().all(|&value| value == values[0]),
                    "subscribers got different messages"
                );
                return Ok(values[0]);
            }
            // Only now, so that they are on the receiver's core. They end with the process.
            Variation::Sleepers(_) => self.members.drain(..).for_each(|mut member| {
                std::thread::spawn(move || while member().is_ok_and(|value| value != TORN) {});
            }),
            _ => {
                for mut member in self.members.drain(..) {
                    member()?;
                    std::mem::forget(member);
                }
            }
        }
        Ok(END)
    }
}
