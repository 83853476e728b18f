//! Many posts in one element, and many under one guard.

use std::time::Duration;

use crossmem::{Client, Error, Request, Target, batch_len};

use crate::fixture::*;

/// Most lie in a CQE, and some are empty.
fn numbered(number: u64) -> Vec<u8> {
    message(number, [0, 8, 64, 161, 368][scramble(number) as usize % 5])
}

fn is_call(number: u64) -> bool {
    number % 97 == 96
}

/// Sends `count` messages, of which the posts go in batches and singly by turns.
fn send(client: &Client, count: u64) {
    let mut next = 0;
    while next < count {
        let most = [1, 1, 2, 30][scramble(!next) as usize % 4];
        let posts = (next..count).take(most).take_while(|&number| !is_call(number));
        let posts = Vec::from_iter(posts.map(numbered));
        match &posts[..] {
            [] => assert_echoes(client, &numbered(next)),
            [post] if next % 5 != 0 => client.post(post).unwrap(),
            posts => client.post_batch(posts).unwrap(),
        }
        next += posts.len().max(1) as u64;
    }
    client.flush().unwrap();
}

/// Reads them singly and in batches by turns, and finishes some out of order.
fn receive(target: &Target, count: u64) {
    let (mut next, mut held) = (0, Vec::<(Request<'_>, u64)>::new());
    while next < count {
        let mut request = target.try_receive().unwrap().unwrap_or_else(|| {
            held.clear();
            target.receive_timeout(PATIENCE).unwrap()
        });
        let (first, most) = (next, [1, 2, 7, usize::MAX][scramble(next) as usize / 7 % 4]);
        assert_eq!(request.is_call(), is_call(first));
        let batch = request.batch(most);
        assert!(batch.len() <= most);
        for bytes in batch {
            assert!(bytes == numbered(next), "message {next} is torn, lost or repeated");
            assert!((bytes.as_ptr() as usize).is_multiple_of(16));
            assert!(next == first || !is_call(next));
            next += 1;
        }
        if request.is_call() {
            request.reply(&numbered(first)).unwrap();
            continue;
        }
        held.push((request, first));
        if held.len() > 3 {
            let (request, number) = held.swap_remove(scramble(next) as usize % 4);
            assert!(*request == numbered(number) && *request.keep() == *request);
        }
    }
}

#[test]
fn messages_keep_their_order_however_each_side_batches_them() {
    const COUNT: u64 = 30_000;
    for is_elastic in [false, true] {
        let site = Site::new();
        let target = site.target().elements(20).buffers(3).elastic(is_elastic).register().unwrap();
        let mut sender = site.actor(|_| send(&Client::connect(ID).unwrap(), COUNT));
        receive(&target, COUNT);
        sender.succeeds();
        assert!(target.try_receive().unwrap().is_none());
        site.until_in_use(0, 0);
    }
}

#[test]
fn a_batch_takes_one_element_and_is_confirmed_with_its_last_message() {
    let site = Site::new();
    let target = site.target().elements(20).register().unwrap();
    let client = site.client().share().unwrap();
    (0..20).for_each(|_| client.post_batch(&[b"1", b"2", b"3"]).unwrap());
    assert_eq!((response(client.try_loan(0)), client.unconfirmed().unwrap()), (151, 60));
    let target = target.share().unwrap();
    let [first, mut second] = [(); 2].map(|()| target.receive_timeout(PATIENCE).unwrap());
    assert_eq!(Vec::from_iter(second.batch(usize::MAX)), [b"2", b"3"]);
    drop(second);
    assert_eq!(client.unconfirmed().unwrap(), 60);
    drop(first);
    assert_eq!(client.unconfirmed().unwrap(), 57);
    drop(target);
    assert!(matches!(client.flush(), Err(Error::Unconfirmed { posts: 57, .. })));
}

#[test]
fn only_the_last_request_of_a_client_has_followers() {
    let site = Site::new();
    let (target, client) = (site.target().register().unwrap(), site.client());
    client.post_batch(&[[0], [1], [2], [3]]).unwrap();
    (4..7).for_each(|byte| client.post(&[byte]).unwrap());
    let receive = || target.receive_timeout(PATIENCE).unwrap();
    let read =
        |first: &mut Request<'_>, most| Vec::from_iter(first.batch(most).map(|bytes| bytes[0]));
    let [mut earlier, mut last] = [(); 2].map(|()| receive());
    assert_eq!(
        [read(&mut earlier, 9), read(&mut last, 2), read(&mut last, 9)],
        [&[0][..], &[1, 2], &[1]]
    );
    let mut last = receive();
    assert_eq!(
        [read(&mut earlier, 9), read(&mut last, 3), read(&mut last, 9)],
        [&[0][..], &[3, 4, 5], &[3]]
    );
}

#[test]
fn a_batch_is_sent_whole_or_not_at_all() {
    let site = Site::new();
    let target = site.target().timeout(Duration::from_millis(50)).register().unwrap();
    let client = site.client();
    assert_eq!(response(client.post_batch(&[[0; 4096]; 16])), 152);
    client.post_batch(&[[0; 1]; 0]).unwrap();
    let with_one = || {
        let mut batch = client.loan(batch_len([5, 0])).unwrap().into_batch();
        batch.push(5).unwrap().fill(1);
        assert!(batch.push(1).is_none() && batch.push(usize::MAX).is_none() && batch.len() == 1);
        batch
    };
    drop(with_one());
    let late = with_one();
    until("CT has run out", || site.entry().timeouts() > 0);
    assert_eq!(response(late.post()), 254);
    assert!(client.loan(3).unwrap().into_batch().push(0).is_none());
    assert!(target.try_receive().unwrap().is_none());
    site.until_in_use(0, 0);
}

#[test]
fn a_batch_of_any_size_follows_a_name_to_its_next_holder() {
    let site = Site::new();
    let register = || Target::named("ticks").svc(&site.svc).register().unwrap();
    let first = register();
    let client = Client::named("ticks").svc(&site.svc).connect().unwrap();
    let mut batch = client.loan(4 << 20).unwrap().into_batch();
    (0..10_000).for_each(|number| batch.push(368).unwrap().copy_from_slice(&message(number, 368)));
    drop(first);
    let second = register();
    batch.post().unwrap();
    let mut request = second.receive_timeout(PATIENCE).unwrap();
    assert!(request.batch(usize::MAX).eq((0..10_000).map(|number| message(number, 368))));
}
