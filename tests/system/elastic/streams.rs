//! One call with many replies, on the plain handles.

use std::task::Poll;
use std::time::Duration;

use crossmem::{Error, Kept, ReplyStream};

use super::*;

fn item(number: u64) -> Vec<u8> {
    message(number, [0, 5, 160, 161, 3000, 100 * KIB][scramble(number) as usize % 6])
}

/// Gives how many it could send.
fn fill(stream: &mut ReplyStream, len: usize) -> u64 {
    (0..).take_while(|&number| stream.try_send(&message(number, len)).unwrap()).count() as u64
}

#[test]
fn items_come_whole_and_in_order_in_each_wait_mode_and_can_all_be_kept() {
    for wait in WAITS {
        let (site, target, _) = local(|options| options.wait(wait));
        let client = Client::options(ID).svc(&site.svc).wait(wait).connect().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut stream = next(&target).stream().unwrap();
                (0..1000).for_each(|number| stream.send(&item(number)).unwrap());
                assert!(**stream.request() == message(1, MIB));
                stream.finish().unwrap();
            });
            let mut replies = client.stream(&message(1, MIB)).unwrap();
            let items: Vec<Kept> = replies.by_ref().collect::<Result<_, _>>().unwrap();
            assert!(replies.next().is_none());
            assert!(items.iter().map(|item| item.to_vec()).eq((0..1000).map(item)));
        });
    }
}

#[test]
fn a_stream_ends_in_success_or_an_error_or_an_ordinary_reply() {
    let (site, target, client) = local(|options| options);
    let outcomes = |serve: &dyn Fn(Request)| {
        let mut replies = client.stream(b"").unwrap();
        assert!(matches!(replies.try_next(), Ok(Poll::Pending)));
        assert!(matches!(replies.next_timeout(BRIEFLY), Err(Error::TimedOut)));
        serve(next(&target));
        Vec::from_iter(
            replies.map(|item| item.map(|item| item.len()).map_err(|error| error.response())),
        )
    };
    assert_eq!(outcomes(&|request| request.stream().unwrap().finish().unwrap()), []);
    assert_eq!(
        outcomes(&|request| request.stream().unwrap().send(b"ab").unwrap()),
        [Ok(2), Err(Some(22))]
    );
    for len in [3, MIB] {
        assert_eq!(outcomes(&|request| request.reply(&vec![0; len]).unwrap()), [Ok(len)]);
    }
    let discards = |request: Request| {
        let mut stream = request.stream().unwrap();
        drop(stream.loan(9).unwrap());
        assert_fails(stream.loan((1 << 30) + 1), 53, &["max_message"]);
        stream.loan(4).unwrap().send().unwrap();
        stream.finish().unwrap();
    };
    assert_eq!(outcomes(&discards), [Ok(4)]);
    site.until_in_use(0, 0);
}

#[test]
fn only_a_caller_that_asks_an_elastic_target_gets_a_stream() {
    let (site, target, client) = local(|options| options);
    let pending = call(&client, b"");
    let request = next(&target);
    assert!(!request.is_stream());
    assert!(matches!(request.stream(), Err(Error::Invalid(why)) if why.contains("not asked")));
    assert_eq!(response(pending.wait()), 22);
    let _fixed = site.serve("echo 8");
    let client = Client::options(8).svc(&site.svc).connect().unwrap();
    assert!(matches!(client.stream(b""), Err(Error::Invalid(why)) if why.contains("elastic")));
}

#[test]
fn a_caller_that_stops_reading_holds_back_only_that_stream() {
    let (site, target, client) = local(|options| options);
    for (len, window) in [(1, 128), (MIB, 4), (5 * MIB, 2)] {
        let mut stalled = client.stream(b"").unwrap();
        let mut stream = next(&target).stream().unwrap();
        assert_eq!(fill(&mut stream, len), window);
        assert!(matches!(stream.send_timeout(&vec![0; len], BRIEFLY), Err(Error::TimedOut)));
        until_bytes_in_use(&site, (len * window as usize).next_multiple_of(4096));
        let pending = call(&client, b"");
        next(&target).reply(&[0; MIB]).unwrap();
        assert_eq!(pending.wait().unwrap().len(), MIB);

        for (number, item) in (0..window).zip(&mut stalled) {
            assert!(*item.unwrap() == message(number, len));
        }
        // This takes the ring.
        assert!(target.try_receive().unwrap().is_none());
        target.arm().unwrap();
        assert!(is_readable_within(&target, PATIENCE) && stream.try_send(b"more").unwrap());
        client.arm().unwrap();
        assert!(is_readable_within(&client, PATIENCE));
    }
}

/// Streams until it cannot, and says why.
fn endless(cue: &mut Cue) {
    let timeout: Duration = cue.hear();
    let target = Target::options(ID).elastic(true).timeout(timeout).register().unwrap();
    cue.go();
    loop {
        let mut stream = target.receive().unwrap().stream().unwrap();
        let error = (0..).find_map(|number| stream.send(&message(number, 200)).err()).unwrap();
        assert!(stream.is_cancelled());
        drop(stream);
        cue.tell(error.to_string());
    }
}

fn start_endless(site: &Site, timeout: Duration) -> Process {
    let mut target = site.actor(endless);
    target.tell(timeout);
    target.wait();
    target
}

#[test]
fn the_target_learns_of_a_cancel_and_of_a_death() {
    let site = Site::new();
    let mut target = start_endless(&site, Sink::DEFAULT.timeout);
    let client = site.client();
    for lets_it_sleep in [false, true] {
        let mut replies = client.stream(b"").unwrap();
        replies.next().unwrap().unwrap();
        lets_it_sleep.then(|| target.until_asleep());
        drop(replies);
        assert!(target.hear::<String>().contains("cancelled"));
    }
    site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let _replies = client.stream(b"").unwrap();
        cue.pause();
    })
    .kill();
    assert!(target.hear::<String>().contains("cancelled"));
    site.until_in_use(0, 0);
}

#[test]
fn after_ct_an_unread_stream_is_lost_with_254_but_a_slow_one_is_not() {
    let mut site = Site::new();
    let mut target = start_endless(&site, Duration::from_secs(1));
    let (client, bystander) = (site.client(), site.client());
    let mut replies = client.stream(b"").unwrap();
    let _loan = bystander.loan(0).unwrap();
    until("CT has run out for a bystander", || {
        replies.next().unwrap().unwrap();
        site.entry().timeouts() == 1
    });
    assert!(target.hear::<String>().contains("response 254"));
    site.until_in_use(0, 0);
    assert_eq!(
        (site.entry().timeouts(), site.svcd().log().matches("a stream was not read").count()),
        (2, 1)
    );
    assert_eq!(response(replies.next().unwrap()), 254);
    assert!(replies.next().is_none() && client.stream(b"").unwrap().next().unwrap().is_ok());
}

#[test]
fn after_the_targets_death_come_its_items_and_then_148() {
    let site = Site::new();
    let mut target = start_endless(&site, Sink::DEFAULT.timeout);
    let client = site.client();
    let mut replies = client.stream(b"").unwrap();
    until_bytes_in_use(&site, (128 * 200_usize).next_multiple_of(4096));
    target.until_asleep();
    target.kill();
    (0..128).for_each(|number| assert!(*replies.next().unwrap().unwrap() == message(number, 200)));
    assert_eq!(response(replies.next().unwrap()), 148);
    assert!(replies.next().is_none());
}

#[test]
fn items_wait_at_the_memory_limit_and_do_not_fail() {
    let (_site, target, client) = local(|options| options.max_message(64 * KIB).memory_limit(MIB));
    let _stalled = [(); 2].map(|()| client.stream(b"").unwrap());
    let [mut first, mut second] = [(); 2].map(|()| next(&target).stream().unwrap());
    assert_eq!([&mut first, &mut second].map(|stream| fill(stream, 64 * KIB)), [16, 1]);
}

#[test]
fn an_expired_stream_takes_no_element_from_a_client_that_goes_on() {
    let site = Site::new();
    let mut target = start_endless(&site, Duration::from_millis(100));
    let client = site.client();
    let mut replies = client.stream(b"").unwrap();
    assert!(target.hear::<String>().contains("response 254"));
    until("the client has the whole pool", || can_take(&client, 200, 0));
    assert_eq!(response(replies.next().unwrap()), 254);
}

#[test]
fn neither_an_out_of_band_caller_nor_garbage_hides_a_stream_from_ct() {
    let site = Site::new();
    let mut target = start_endless(&site, Duration::from_millis(400));
    let client = Client::options(ID).svc(&site.svc).out_of_band(true).connect().unwrap();
    let _replies = client.stream(b"").unwrap();
    assert!(target.hear::<String>().contains("response 254"));
    let mut faulty = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        let loan = client.loan(0).unwrap();
        // The marks lie between the lane's first 64 KiB and its first CQE, at 68 KiB.
        let marks = (loan.as_ptr() as usize & !4095) - 4096;
        let _replies = loan.stream().unwrap();
        cue.pause();
        // SAFETY: it is not, and that is the fault.
        unsafe { std::ptr::write_bytes(marks as *mut u8, 0, 4096) };
        cue.wait();
    });
    until("the target waits", || {
        site.entry().bytes_in_use() >= 128 * 200 && target.every_thread_is('S')
    });
    faulty.go();
    let end = target.hear::<String>();
    assert!(end.contains("cancelled") || end.contains("response 254"), "{end}");
}
