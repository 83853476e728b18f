//! Calls and posts through the API: sizes, order, and the forms of each wait.

use crossmem::{Absence, Client, Error, Size, Target};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::fixture::*;

const LU: usize = 65_536;
const SIZES: [usize; 11] = [0, 1, 144, 159, 160, 161, 4095, 4096, 4097, LU - 1, LU];

/// Registers, and lets the test go on.
fn register(cue: &mut Cue) -> Target {
    let target = Target::register(ID).unwrap();
    cue.go();
    target
}

fn size_pairs() -> impl Iterator<Item = (usize, usize)> {
    SIZES.into_iter().flat_map(|request| SIZES.map(|reply| (request, reply)))
}

#[test]
fn posts_of_every_size_arrive_whole() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    for (number, len) in (0..).zip(size_pairs().flat_map(<[usize; 2]>::from)) {
        client.post(&message(number, len)).unwrap();
    }
    assert_eq!(response(client.post(&message(0, LU + 1))), 152);
    assert_eq!(posts_received(&client), 2 * size_pairs().count() as u64);
}

#[test]
fn a_request_of_any_size_can_have_a_reply_of_any_size() {
    let site = Site::new();
    let mut target = site.ready_actor(|cue| {
        let target = register(cue);
        for (request, reply) in size_pairs() {
            let build = |bytes: &[u8], space: &mut [u8]| {
                space.copy_from_slice(&message(2, reply));
                assert!(bytes == message(1, request), "{request} and {reply} bytes");
            };
            target.receive().unwrap().reply_with(reply, build).unwrap();
        }
    });
    let client = site.client();
    assert_eq!(client.max_message(), LU);
    assert_eq!(response(client.loan(LU + 1)), 152);
    assert_eq!(response(client.loan(Size::new(1).with_reply(LU + 1))), 152);
    for (request, reply) in size_pairs() {
        let mut loan = client.loan(Size::new(request).with_reply(reply)).unwrap();
        loan.copy_from_slice(&message(1, request));
        let answer = loan.call().unwrap().wait().unwrap();
        assert!(*answer == message(2, reply), "{request} and {reply} bytes");
    }
    target.succeeds();
}

#[test]
fn a_reply_beyond_its_room_gives_53_and_none_gives_22() {
    let site = Site::new();
    let mut target = site.ready_actor(|cue| {
        let target = register(cue);
        for len in [161, 4097, LU + 1] {
            assert_eq!(response(target.receive().unwrap().reply(&vec![0; len])), 53);
        }
        drop(target.receive().unwrap());
        drop(target.receive().unwrap().loan_reply(8).unwrap());
        assert!(matches!(target.receive().unwrap().reply(b"to a post"), Err(Error::Invalid(_))));
        cue.wait();
    });
    let client = site.client();
    for room in [160, 4096, LU] {
        let error = client.call(&vec![0; room]).unwrap_err();
        assert_eq!(error.response(), Some(53));
        assert!(matches!(error, Error::ReplyTooLarge { len, .. } if len == room + 1));
    }
    assert_eq!([(); 2].map(|()| response(client.call(b"dropped"))), [22; 2]);
    client.post(b"post").unwrap();
    client.flush().unwrap();
    site.until_in_use(0, 0);
    target.go();
    target.succeeds();
}

#[test]
fn many_calls_in_flight_are_answered_and_collected_out_of_order() {
    let site = Site::new();
    let _target = site.ready_actor(|cue| {
        let target = register(cue);
        for round in 0.. {
            let mut held: Vec<_> = (0..200).map(|n| (n, target.receive().unwrap())).collect();
            held.sort_by_key(|(number, _)| scramble(round + number));
            for (_, call) in held {
                let reversed: Vec<u8> = call.iter().rev().copied().collect();
                call.reply(&reversed).unwrap();
            }
        }
    });
    let client = site.client();
    for round in 0..20 {
        let request = |number| message(round + number, 2 * number as usize);
        let send = |number| {
            let mut loan = client.try_loan(request(number).len()).unwrap();
            loan.copy_from_slice(&request(number));
            (number, loan.call().unwrap())
        };
        let mut calls: Vec<_> = (0..200).map(send).collect();
        calls.sort_by_key(|(number, _)| scramble(round * number));
        for (number, call) in calls {
            assert!(call.wait().unwrap().iter().rev().eq(&request(number)));
        }
    }
}

#[test]
fn a_held_post_and_a_held_call_let_thousands_pass() {
    let site = Site::new();
    let mut target = site.ready_actor(|cue| {
        let target = register(cue);
        let [post, inline, call] = [(); 3].map(|()| target.receive().unwrap());
        for number in 0..10_000 {
            assert!(*target.receive().unwrap() == mixed_message(number));
        }
        cue.pause();
        assert!(*post == message(1, 3000) && *inline == message(2, 100));
        assert!(*call == message(3, 3000));
        call.reply(b"at last").unwrap();
    });
    let client = site.client();
    client.post(&message(1, 3000)).unwrap();
    client.post(&message(2, 100)).unwrap();
    let mut loan = client.loan(3000).unwrap();
    loan.copy_from_slice(&message(3, 3000));
    let pending = loan.call().unwrap();
    (0..10_000).for_each(|number| client.post(&mixed_message(number)).unwrap());
    target.wait();
    assert_eq!((client.unconfirmed(), client.try_flush().unwrap()), (2, false));
    target.go();
    assert_eq!(&*pending.wait().unwrap(), b"at last");
    client.flush().unwrap();
    target.succeeds();
}

#[test]
fn open_loans_arrive_in_the_order_in_which_they_are_sent() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    let mut oldest = client.loan(1000).unwrap();
    oldest.copy_from_slice(&message(3000, 1000));
    let mut loans = Vec::new();
    for number in 0..3000 {
        while loans.len() < 5 {
            loans.push(client.loan(mixed_message(number + loans.len() as u64).len()).unwrap());
        }
        let mut loan = loans.swap_remove(scramble(!number) as usize % 5);
        loan.truncate(4500);
        let bytes = message(number, loan.len());
        loan.copy_from_slice(&bytes);
        loan.post().unwrap();
    }
    oldest.post().unwrap();
    assert_eq!(posts_received(&client), 3001);
}

#[derive(Debug, PartialEq, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
struct Order {
    price: u128,
    volumes: [u64; 30],
}

#[test]
fn plain_data_is_built_and_read_in_place_and_its_sender_is_known() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let mut caller = site.actor(|_| {
        let client = Client::options(ID).job("trader").connect().unwrap();
        let mut loan = client.loan(size_of::<Order>()).unwrap();
        *loan.view_mut().unwrap() = Order { price: 101, volumes: [2; 30] };
        let reply = loan.call().unwrap().wait().unwrap();
        assert_eq!(*reply.view::<u128>().unwrap(), 6060);
        assert_eq!(response(reply.view::<Order>()), 253);
    });
    let request = target.receive().unwrap();
    let sender = request.sender();
    assert_eq!((sender.pid(), sender.job()), (caller.pid(), "trader".into()));
    assert_eq!(sender.uid(), site.entry().uid());
    assert_eq!(response(request.view::<u64>()), 253);
    let order: &Order = request.view().unwrap();
    let total = order.price * u128::from(order.volumes.iter().sum::<u64>());
    let mut reply = request.loan_reply(size_of::<u128>()).unwrap();
    *reply.view_mut().unwrap() = total;
    reply.send().unwrap();
    caller.succeeds();
}

#[test]
fn each_wait_has_a_try_a_timeout_and_a_blocking_form() {
    let site = Site::new();
    for wait in WAITS {
        let target = site.target().wait(wait).register().unwrap();
        let client = Client::options(ID).svc(&site.svc).wait(wait).connect().unwrap();
        assert!(target.try_receive().unwrap().is_none());
        assert!(matches!(target.receive_timeout(BRIEFLY), Err(Error::TimedOut)));

        client.post(b"post").unwrap();
        assert!(!client.try_flush().unwrap());
        assert!(matches!(client.flush_timeout(BRIEFLY), Err(Error::TimedOut)));
        assert_eq!(&*target.try_receive().unwrap().unwrap(), b"post");
        assert!(client.try_flush().unwrap());
        client.flush().unwrap();

        let mut pending = client.loan(0).unwrap().call().unwrap();
        assert!(pending.try_wait().unwrap().is_none());
        assert!(matches!(pending.wait_timeout(BRIEFLY), Err(Error::TimedOut)));
        target.receive_timeout(PATIENCE).unwrap().reply(b"reply").unwrap();
        assert_eq!(&*pending.try_wait().unwrap().unwrap(), b"reply");
        assert!(matches!(pending.try_wait(), Err(Error::Invalid(_))));

        assert!(matches!(client.call_timeout(b"late", BRIEFLY), Err(Error::TimedOut)));
        assert_eq!(&*target.receive().unwrap(), b"late");

        client.post(&[0; LU]).unwrap();
        assert_eq!(response(client.try_post(&[0; 161])), 255);
        assert_eq!(response(client.post_timeout(&[0; 161], BRIEFLY)), 255);
        assert_eq!(response(client.call_timeout(&[0; 161], BRIEFLY)), 255);
    }
}

#[test]
fn a_stopped_target_refuses_the_new_and_serves_the_queued() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let mut sender = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        (0..50).for_each(|number| client.post(&message(number, 368)).unwrap());
        let (pending, unsent) = (client.loan(0).unwrap().call().unwrap(), client.loan(0).unwrap());
        cue.pause();
        for refused in [unsent.post(), client.post(b"new"), Client::connect(ID).map(drop)] {
            assert!(matches!(refused, Err(Error::NotActive { cause: Absence::Ending, .. })));
        }
        cue.go();
        assert_eq!(&*pending.wait().unwrap(), b"last");
        client.flush().unwrap();
    });
    target.stopper().stop();
    sender.pause();
    (0..50).for_each(|number| assert!(*target.receive().unwrap() == message(number, 368)));
    target.receive().unwrap().reply(b"last").unwrap();
    assert!(matches!(target.receive(), Err(Error::Stopped)));
    drop(target);
    sender.succeeds();
    assert!(site.ids().is_empty());
}

#[test]
fn every_post_that_is_accepted_before_a_stop_is_served() {
    let site = Site::new();
    let mut poster = site.actor(|cue| {
        loop {
            cue.wait();
            let client = Client::connect(ID).unwrap();
            let refused = |number| Some((number, client.post(&mixed_message(number)).err()?));
            let (accepted, error) = (0..).find_map(refused).unwrap();
            let is_in_doubt = matches!(error, Error::Unconfirmed { .. });
            let unconfirmed = match client.flush() {
                Err(Error::Unconfirmed { posts, .. }) => posts,
                flushed => flushed.map(|()| 0).unwrap(),
            };
            cue.tell((accepted, accepted + u64::from(is_in_doubt) - unconfirmed));
        }
    });
    for round in rounds(200) {
        let target = site.target().register().unwrap();
        poster.go();
        let mut served = 0;
        while let Ok(post) = target.receive() {
            assert!(*post == mixed_message(served));
            served += 1;
            if served == 1 + scramble(round) % 500 {
                target.stopper().stop();
            }
        }
        drop(target);
        let (accepted, confirmed): (u64, u64) = poster.hear();
        assert!(served >= accepted, "{served} of {accepted} were served");
        assert_eq!(served, confirmed);
    }
}
