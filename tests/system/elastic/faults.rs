//! CT, deaths and a restart of svcd, and the memory that comes back.

use std::time::{Duration, Instant};

use super::*;

const SHORT_CT: Duration = Duration::from_millis(100);

#[test]
fn ct_takes_back_a_large_loan_and_a_large_reply_but_not_their_bytes() {
    let (site, target, late) = local(|options| options.memory_limit(MIB).timeout(SHORT_CT));
    let bystander = site.client();
    let pending = call(&late, b"");
    next(&target).reply(&message(1, MIB)).unwrap();
    let (reply, mut loan) = (pending.wait(), late.loan(MIB).unwrap());
    until("CT has run out for both", || site.entry().timeouts() == 2);
    filled(&bystander, &message(2, MIB)).post().unwrap();
    loan.fill(0xff);
    assert!(*next(&target) == message(2, MIB));
    drop(late.try_loan(MIB).expect("an expired loan counts for nothing"));
    assert_eq!(response(loan.post()), 254);
    // A busy machine can let CT run out before the reply is collected.
    if let Ok(reply) = reply {
        assert!(*reply == message(1, MIB));
        assert_eq!(response(reply.release()), 254);
    }
    until_bytes_in_use(&site, 0);
    let _all = late.try_loan(MIB).unwrap();
    assert_eq!(response(late.try_loan(MIB)), 255);
}

#[test]
fn a_dead_clients_post_is_delivered_and_its_loan_is_freed() {
    let (site, target, bystander) = local(|options| options.memory_limit(2 * MIB));
    let mut doomed = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        client.post(&message(1, MIB)).unwrap();
        let _loan = client.loan(MIB).unwrap();
        cue.pause();
    });
    assert_eq!(response(bystander.try_loan(MIB)), 255);
    doomed.kill();
    let _half = bystander.loan_timeout(MIB, PATIENCE).unwrap();
    assert_eq!(response(bystander.try_loan(MIB)), 255);
    assert!(*next(&target) == message(1, MIB));
    assert!(bystander.try_loan(MIB).is_ok());
}

#[test]
fn a_targets_death_ends_a_wait_for_memory_and_leaves_its_reply_readable() {
    let site = Site::new();
    let mut echo = site.serve("echo 7 --elastic --memory-limit 1048576");
    let client = site.client();
    let reply = client.call(&message(1, MIB)).unwrap();
    echo.freeze();
    client.post(&[0; MIB]).unwrap();
    let mut waiter = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        assert_eq!(response(client.loan(MIB)), 148);
    });
    waiter.until_asleep();
    echo.kill();
    waiter.succeeds();
    assert!(*reply == message(1, MIB));
}

#[test]
fn large_messages_need_no_svcd_and_the_next_one_supervises_them() {
    let mut site = Site::new();
    let _echo = site.serve("echo 7 --elastic --memory-limit 4194304 --ct 1");
    let client = site.client();
    site.svcd().kill();
    assert_echoes(&client, &message(1, 4 * MIB));
    let loan = client.loan(4 * MIB).unwrap();
    site.start_svcd();
    let newcomer = site.client();
    assert_eq!(site.entry().memory_limit(), Some(4 * MIB));
    assert_echoes(&newcomer, &message(2, 4 * MIB));
    assert_eq!((site.entry().timeouts(), response(loan.post())), (1, 254));
}

#[test]
fn warm_pages_are_used_again_and_kept_for_a_while_and_then_freed() {
    let site = Site::new();
    let echo = site.serve("echo 7 --elastic");
    let client = site.client();
    let lane_mibs = || echo.lane_bytes() as usize / MIB;
    (0..10).for_each(|number| assert_echoes(&client, &message(number, 3 * MIB)));
    let started = Instant::now();
    let kept = client.call(&message(1, MIB)).unwrap().keep();
    assert_eq!(lane_mibs(), 6);
    until("all but the kept reply is freed", || lane_mibs() == 1);
    assert!(started.elapsed() > Duration::from_secs(5) && *kept == message(1, MIB));
    assert_echoes(&client, &message(2, 3 * MIB));
    assert!(*kept == message(1, MIB));
}

#[test]
fn both_heaps_shrink_under_a_client_that_never_idles() {
    let site = Site::new();
    // Beyond twice its memory limit, svcd reviews a target's lanes as often as a fixed one's.
    let echo = site.serve("echo 7 --elastic --memory-limit 41943040");
    let [client, keeps_it_over] = [(); 2].map(|()| site.client());
    let large = vec![1; 40 * MIB];
    let _held = [(); 2].map(|()| keeps_it_over.call(&large).unwrap());
    let before = echo.lane_bytes();
    assert_echoes(&client, &large);
    until("the heaps have shrunk", || {
        assert_echoes(&client, &[3; 20 * KIB]);
        echo.lane_bytes() < before + MIB as u64
    });
}
