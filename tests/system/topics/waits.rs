//! Each form of each wait.

use std::time::Duration;

use crossmem::{Error, Wait};

use super::*;

#[test]
fn no_wake_up_is_lost_there_and_back() {
    let site = Site::new();
    let _echo = site.ready_actor(|cue| {
        let (input, output) = (Subscriber::new(TOPIC).unwrap(), Publisher::new("back").unwrap());
        cue.go();
        loop {
            let sample = input.receive().unwrap();
            dawdle(!sample.sequence());
            output.publish(&sample).unwrap();
        }
    });
    for wait in [Wait::Adaptive, Wait::Sleep] {
        let back = Subscriber::options("back").svc(&site.svc).wait(wait).create().unwrap();
        let there = publisher(&site).create().unwrap();
        for round in rounds(300) {
            dawdle(round);
            // A long burst makes a publisher pass the lighter barrier.
            let burst = if round % 16 == 0 { 100 } else { 1 };
            (0..burst).for_each(|_| there.publish(&message(round, 64)).unwrap());
            (0..burst).for_each(|_| {
                assert_eq!(*back.receive_timeout(PATIENCE).unwrap(), message(round, 64))
            });
        }
    }
}

#[test]
fn descriptors_are_readable_only_when_there_is_something_to_do() {
    let site = Site::new();
    let publisher = publisher(&site).lossless(true).backlog(BACKLOG).create().unwrap();
    assert!(matches!(publisher.wait_for_subscribers_timeout(1, BRIEFLY), Err(Error::TimedOut)));
    publisher.arm().unwrap();
    assert!(!is_readable_within(&publisher, Duration::ZERO));
    let subscriber = subscriber(&site).create().unwrap();
    assert!(is_readable_within(&publisher, PATIENCE));
    assert!(matches!(subscriber.receive_timeout(BRIEFLY), Err(Error::TimedOut)));
    subscriber.arm().unwrap();
    assert!(!is_readable_within(&subscriber, Duration::ZERO));
    while publisher.try_publish(&[0; 3000]).is_ok() {}
    assert!(is_readable_within(&subscriber, Duration::ZERO));
    assert_eq!(publisher.subscribers().unwrap(), 1);
    publisher.arm().unwrap();
    assert!(!is_readable_within(&publisher, BRIEFLY));
    while subscriber.try_receive().unwrap().is_some() {}
    assert!(is_readable_within(&publisher, PATIENCE / 10));
    publisher.try_publish(&[0; 3000]).unwrap();
}

#[tokio::test]
async fn one_task_waits_on_two_topics_and_a_target() {
    let site = Site::new();
    let subscribe =
        |name| Subscriber::options(name).svc(&site.svc).create().unwrap().share().unwrap();
    let (publisher, target) =
        (publisher(&site).lossless(true).backlog(BACKLOG), site.target().register());
    let (publisher, target) =
        (publisher.create().unwrap().share().unwrap(), target.unwrap().share().unwrap());
    let flood = tokio::spawn(async move {
        assert_eq!(publisher.wait_for_subscribers_async(1).await.unwrap(), 1);
        for number in 0..1000 {
            publisher.publish_async(&message(number, 3000)).await.unwrap();
        }
    });
    tokio::task::yield_now().await;
    let (frames, news) = (subscribe(TOPIC), subscribe("news"));
    let _others = ["publish news", "call 7"].map(|command| {
        let mut process = site.run(command);
        process.feed("hello").end_input();
        process
    });
    let mut counts = [0; 3];
    while counts != [1000, 1, 1] {
        tokio::select! {
            frame = frames.receive_async() => {
                assert_eq!(frame.inspect(assert_whole).unwrap().sequence(), counts[0]);
                counts[0] += 1;
            }
            item = news.receive_async() => counts[1] += u64::from(*item.unwrap() == *b"hello"),
            call = target.receive_async() => counts[2] += u64::from(call.unwrap().reply(b"").is_ok()),
        }
    }
    flood.await.unwrap();
}

#[test]
fn threads_share_a_publisher_and_a_subscriber() {
    let site = Site::new();
    let subscriber = subscriber(&site).create().unwrap().share().unwrap();
    let publisher =
        publisher(&site).lossless(true).backlog(BACKLOG).create().unwrap().share().unwrap();
    let read = || {
        let samples = (0..2000).map(|_| subscriber.receive_timeout(PATIENCE).unwrap());
        let whole = samples.filter(|sample| sample.iter().all(|&byte| byte == sample[0]));
        Vec::from_iter(whole.map(|sample| sample.sequence()))
    };
    let mut numbers = std::thread::scope(|scope| {
        for byte in 1..=3 {
            let publisher = &publisher;
            scope.spawn(move || {
                (0..2000).for_each(|len| publisher.publish(&vec![byte; len + 1]).unwrap())
            });
        }
        [(); 3].map(|()| scope.spawn(read)).map(|reader| reader.join().unwrap()).concat()
    });
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..6000));
}
