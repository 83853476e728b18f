//! Fences, and the asymmetric pair that `membarrier` provides.
//!
//! Of a light and a heavy barrier, one comes first, and what precedes it is visible
//! after the other. That is all they promise. So a light barrier is no fence here: it
//! exchanges a word that only its own CPU and heavy barriers touch, and orders nothing
//! against another light barrier or an ordinary fence.

use loom::sync::atomic::Ordering;

use super::atomic::{ALL, AtomicU64};
use super::machine::{self, CPUS, is_racing};
use super::stop::unobserved;

/// Touched by every full fence.
static FENCES: &AtomicU64 = &ALL[CPUS];

/// Where a CPU's light barriers meet the heavy barriers of the others.
fn interrupts(cpu: usize) -> &'static AtomicU64 {
    &ALL[cpu]
}

pub fn enable_barriers() -> crate::error::Result<()> {
    Ok(())
}

pub fn fence(order: Ordering) {
    if order == Ordering::SeqCst {
        // Loom never switches threads at a fence, yet the order of full fences matters.
        unobserved(|| FENCES.swap(0, Ordering::Relaxed));
    }
    if is_racing() {
        loom::sync::atomic::fence(order);
    }
}

pub fn light_barrier() {
    unobserved(|| interrupts(machine::with(|machine| machine.cpu)).swap(0, Ordering::AcqRel));
}

pub fn heavy_barrier() {
    let (parties, caller) = machine::with(|machine| (machine.parties, machine.cpu));
    fence(Ordering::SeqCst);
    // The acquire is left to the closing fence. Otherwise one CPU's past would reach
    // the next, although the kernel interrupts them in no particular order.
    for cpu in (0..parties).filter(|&cpu| cpu != caller) {
        unobserved(|| interrupts(cpu).swap(0, Ordering::Relaxed));
    }
    fence(Ordering::SeqCst);
}
