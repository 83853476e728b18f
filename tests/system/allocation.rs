//! A message costs no allocation on either side.

use crossmem::{Client, Target};

use crate::fixture::*;

const LENGTHS: [usize; 4] = [0, 64, 368, 4096];
const POSTS_PER_CALL: usize = 500;
const ROUNDS: usize = 40;

/// The allocations of `ROUNDS` rounds, after as many to warm up.
fn allocations(mut round: impl FnMut(usize)) -> u64 {
    let mut run = || LENGTHS.into_iter().cycle().take(ROUNDS).for_each(&mut round);
    run();
    allocation_counter::measure(run).count_total
}

#[test]
fn calls_and_posts_allocate_nothing() {
    assert_eq!(allocations(|_| drop(std::hint::black_box(Box::new(0)))), ROUNDS as u64);
    let site = Site::new();
    for (index, wait) in WAITS.into_iter().enumerate() {
        let mut target = site.actor(|cue| {
            let target = Target::options(ID).wait(WAITS[cue.hear::<usize>()]).register().unwrap();
            cue.go();
            cue.tell(allocations(|len| {
                (0..POSTS_PER_CALL).for_each(|_| drop(target.receive().unwrap()));
                assert_eq!(target.receive().unwrap().batch(usize::MAX).count(), 3);
                target.receive().unwrap().reply(&[1; 4096][..len]).unwrap();
            }));
        });
        target.tell(index);
        target.wait();
        let client = Client::options(ID).svc(&site.svc).wait(wait).connect().unwrap();
        let by_client = allocations(|len| {
            (0..POSTS_PER_CALL).for_each(|_| client.post(&[0; 4096][..len]).unwrap());
            client.post_batch(&[&[0; 4096][..len]; 3]).unwrap();
            client.flush().unwrap();
            client.call(&[0; 4096][..len]).unwrap();
        });
        assert_eq!((by_client, target.hear::<u64>()), (0, 0), "{wait:?}");
        target.succeeds();
    }
}
