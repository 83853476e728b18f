//! Fences, and the asymmetric pair that `membarrier` provides.
//!
//! Of a light and a heavy barrier, one comes first, and what precedes it is visible
//! after the other. That is all they promise. So a light barrier is no fence here: it
//! exchanges a word that only its own CPU and heavy barriers touch, and orders nothing
//! against another light barrier or an ordinary fence.

use loom::sync::atomic::Ordering;

use super::machine::{CPUS, cpu, machine};

pub fn fence(order: Ordering) {
    if order == Ordering::SeqCst {
        // Loom never switches threads at a fence, yet the order of full fences matters.
        machine().fences.swap(0, Ordering::Relaxed);
    }
    loom::sync::atomic::fence(order);
}

pub fn light_barrier() {
    machine().interrupts[cpu()].swap(0, Ordering::AcqRel);
}

pub fn heavy_barrier() {
    let (machine, caller) = (machine(), cpu());
    fence(Ordering::SeqCst);
    // The acquire is left to the closing fence. Otherwise one CPU's past would reach
    // the next, although the kernel interrupts them in no particular order.
    for cpu in (0..CPUS).filter(|&cpu| cpu != caller) {
        machine.interrupts[cpu].swap(0, Ordering::Relaxed);
    }
    fence(Ordering::SeqCst);
}
