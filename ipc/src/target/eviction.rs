//! Learning whether a fast stream goes faster if its reader evicts what it has read.
//!
//! Between cores that share no cache, a writer gets a line much sooner from memory than from the
//! reader. Between others it is the reverse. Nothing tells which holds, and a virtual machine's host
//! can change it at any time. So the target tries the other way now and then.

use std::time::Duration;

/// In steps of a few thousand messages. A change shows only once the writer has come round again.
const SETTLING: u32 = 4;
const TRIAL: u32 = SETTLING + 4;
const CYCLE: u32 = 16 * TRIAL;
/// In a slower stream the writer has time to spare.
const SLOWEST_STEP: Duration = Duration::from_millis(4);

#[derive(Debug, Default)]
pub struct Eviction {
    is_on: bool,
    step: u32,
    /// The quickest step of the usual way, and of the other. A pause makes only one step slow.
    quickest: [Option<Duration>; 2],
}

impl Eviction {
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on != (TRIAL..2 * TRIAL).contains(&self.step)
    }

    /// Call with the time that each step of a stream has taken.
    pub fn learn(&mut self, took: Duration) {
        if let Some(quickest) = self.quickest.get_mut((self.step / TRIAL) as usize)
            && self.step % TRIAL >= SETTLING
        {
            *quickest = Some(quickest.map_or(took, |quickest| quickest.min(took)));
        }
        self.step = (self.step + 1) % CYCLE;
        match self.quickest {
            [Some(usual), _] if self.step == TRIAL && usual > SLOWEST_STEP => {
                *self = Self::default()
            }
            [Some(usual), Some(other)] if self.step == 2 * TRIAL => {
                let (with, without) = if self.is_on { (usual, other) } else { (other, usual) };
                (self.is_on, self.quickest) = (with + with / 4 < without, [None; 2]);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the steps with eviction, in a stream whose steps take so many µs without and with it.
    fn share(eviction: &mut Eviction, micros: [u64; 2]) -> f64 {
        let steps = (0..4 * CYCLE).map(|step| {
            let is_on = eviction.is_on();
            let pause = if step % 3 == 0 { 50_000 } else { 0 };
            eviction.learn(Duration::from_micros(micros[usize::from(is_on)] + pause));
            is_on
        });
        steps.skip(2 * CYCLE as usize).filter(|&is_on| is_on).count() as f64 / f64::from(2 * CYCLE)
    }

    #[test]
    fn it_follows_whichever_is_clearly_faster() {
        let eviction = &mut Eviction::default();
        assert!(share(eviction, [400, 200]) > 0.9);
        assert!(share(eviction, [100, 120]) < 0.1);
        assert!(share(eviction, [400, 200]) > 0.9);
        assert!(share(eviction, [400, 380]) < 0.1);
    }

    #[test]
    fn a_slow_stream_is_never_evicted() {
        assert_eq!(share(&mut Eviction::default(), [9_000, 5_000]), 0.0);
    }
}
