//! Each limit holds, names itself, and holds back only whom it should.

use crossmem::{Error, Limit};

use super::*;

#[test]
fn what_could_never_fit_gets_152_and_53() {
    let (_site, target, client) =
        local(|options| options.max_message(4 * MIB).memory_limit(2 * MIB));
    assert_fails(client.loan(4 * MIB + 1), 152, &["max_message of 4194304"]);
    assert_fails(client.loan(2 * MIB + 1), 152, &["memory_limit of 2097152"]);
    let pending = call(&client, b"");
    let words = ["max_message of 4194304", "the call has run"];
    assert_fails(next(&target).loan_reply(4 * MIB + 1), 53, &words);
    assert_fails(pending.wait(), 53, &words);
}

#[test]
fn limits_that_are_out_of_range_are_refused() {
    let site = Site::new();
    let elastic = || site.target().elastic(true);
    let cases = [
        (elastic().max_message((1 << 30) + 1), "max_message is 1073741825"),
        (elastic().max_message(0), "max_message is 0"),
        (elastic().memory_limit(4095), "memory_limit is 4095"),
        (elastic().memory_limit(usize::MAX), "memory_limit is"),
        (site.target().memory_limit(MIB), "for an elastic target"),
    ];
    for (options, phrase) in cases {
        assert!(
            matches!(options.register(), Err(Error::Invalid(why)) if why.contains(phrase)),
            "{phrase}"
        );
    }
    let _target = elastic().memory_limit(63 << 30).register().unwrap();
    assert_eq!(site.entry().memory_limit(), Some(63 << 30));
    site.client().post(&[0; MIB]).unwrap();
}

#[test]
fn the_memory_limit_is_over_all_clients_and_spares_small_messages() {
    let (site, target, one) = local(|options| options.memory_limit(4 * MIB));
    let two = site.client();
    (0..3).for_each(|_| one.try_post(&[1; MIB]).unwrap());
    assert_fails(two.try_loan(2 * MIB), 255, &["memory_limit"]);
    assert_eq!(response(two.loan_timeout(2 * MIB, BRIEFLY)), 255);
    two.try_post(&[2; MIB]).unwrap();
    two.try_post(&[3; 4096]).unwrap();
    until_bytes_in_use(&site, 4 * MIB + 4096);
    assert_eq!(response(two.try_loan(4 * MIB)), 255);
    two.arm().unwrap();
    (0..5).for_each(|_| drop(next(&target)));
    assert!(target.try_receive().unwrap().is_none() && is_readable_within(&two, PATIENCE));
    two.try_post(&vec![4; 4 * MIB]).unwrap();
}

#[test]
fn a_flood_does_not_starve_a_sender_that_needs_all_the_memory() {
    let site = Site::new();
    let _echo = site.serve("echo 7 --elastic --memory-limit 1048576");
    let flood = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        cue.repeat(|_| client.post(&[0; 32 * KIB]).unwrap());
    };
    let _flooders = [(); 2].map(|()| site.ready_actor(flood));
    let client = site.client();
    (0..20).for_each(|number| assert_echoes(&client, &message(number, MIB)));
}

#[test]
fn nor_do_callers_whose_requests_the_target_holds() {
    let (site, target, client) = local(|options| options.memory_limit(MIB));
    let call_on = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        cue.go();
        cue.repeat(|_| drop(client.call(&[0; 100 * KIB]).unwrap()));
    };
    let _callers = [(); 2].map(|()| site.ready_actor(call_on));
    let mut held = Some(next(&target));
    std::thread::scope(|scope| {
        scope.spawn(move || client.post(&[1; MIB]).unwrap());
        // It answers a call only once it has the next, or has been idle for a while.
        until("the large post has come", || {
            let newer = target.receive_timeout(BRIEFLY).ok();
            let is_large = newer.as_ref().is_some_and(|request| request.len() == MIB);
            std::mem::replace(&mut held, newer)
                .filter(Request::is_call)
                .map(|call| call.reply(b""));
            is_large
        });
    });
}

#[test]
fn a_small_message_waits_for_the_buffers_or_the_memory() {
    for frees_buffers in [false, true] {
        let (site, target, client) = local(|options| options.buffers(2).memory_limit(MIB));
        let (memory, buffers) = (client.loan(MIB).unwrap(), client.loan(8192).unwrap());
        let mut waiter = site.ready_actor(|cue| {
            let client = Client::connect(ID).unwrap();
            cue.go();
            client.post(&[1; 8000]).unwrap();
        });
        waiter.until_asleep();
        let _kept = if frees_buffers { (memory, drop(buffers)) } else { (buffers, drop(memory)) };
        assert_eq!(next(&target).len(), 8000);
        waiter.succeeds();
    }
}

#[test]
fn unread_replies_hold_back_their_client_alone() {
    let (site, target, hoarder) = local(|options| options.memory_limit(2 * MIB));
    let bystander = site.client();
    let echo =
        || next(&target).reply_with(MIB, |request, reply| reply.copy_from_slice(request)).unwrap();
    let mut unread =
        Vec::from_iter((0..3).map(|number| (call(&hoarder, &message(number, MIB)), echo()).0));
    assert_fails(hoarder.loan(1), 255, &["drop the replies", "memory_limit"]);
    let _all = bystander.try_loan(2 * MIB).unwrap();
    let held = unread.remove(0).wait().unwrap();
    assert_eq!(response(hoarder.try_loan(1)), 255);
    assert!(*held == message(0, MIB));
    drop(held);
    hoarder.try_post(b"again").unwrap();
}

#[test]
fn only_at_the_ceiling_does_a_reply_fail() {
    let (site, target, hoarder) = local(|options| options.memory_limit(2 * MIB).max_message(MIB));
    let calls = [(); 6].map(|()| call(&hoarder, b""));
    (0..4).for_each(|number| next(&target).reply(&message(number, MIB)).unwrap());
    let words = ["ceiling of 4194304", "the call has run", "memory_limit"];
    assert_fails(next(&target).reply(&[0; MIB]), 53, &words);
    next(&target).reply(b"small").unwrap();
    let bystander = site.client();
    let pending = call(&bystander, b"");
    next(&target).reply(&[0; MIB]).unwrap();
    assert_eq!(pending.wait().unwrap().len(), MIB);

    let [fit @ .., failed, small] = calls;
    assert!(matches!(
        failed.wait(),
        Err(Error::ReplyTooLarge { len: MIB, limit: Limit::Ceiling, .. })
    ));
    assert_eq!(*small.wait().unwrap(), *b"small");
    (0..)
        .zip(fit)
        .for_each(|(number, call)| assert!(*call.wait().unwrap() == message(number, MIB)));
}

#[test]
fn abandoned_replies_do_not_pile_up() {
    let (_site, target, client) = local(|options| options.memory_limit(MIB).max_message(MIB));
    (0..50).for_each(|_| drop(call(&client, b"")));
    (0..50).for_each(|_| next(&target).reply(&[0; MIB]).unwrap());
}

#[test]
fn a_message_that_cannot_be_mapped_names_the_limit_and_costs_nothing() {
    let site = Site::new();
    let _echo = site.serve("echo 7 --elastic --memory-limit 1073741824");
    site.actor(|_| {
        use nix::sys::resource::{Resource, setrlimit};
        let client = Client::connect(ID).unwrap();
        let most = memory_of(std::process::id(), "VmSize") + 512 * MIB as u64;
        setrlimit(Resource::RLIMIT_AS, most, most).unwrap();
        assert!(client.loan(1 << 30).unwrap_err().to_string().contains("ulimit -v"));
        assert_echoes(&client, &message(1, MIB));
    })
    .succeeds();
}
