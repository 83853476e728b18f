//! A batch is one record, and yet each of its messages counts.

use std::ops::Range;

use super::*;

fn publish_batch(publisher: &Publisher, numbers: Range<u64>) {
    publisher.publish_batch(&Vec::from_iter(numbers.map(|number| message(number, 100)))).unwrap();
}

#[test]
fn batches_and_single_messages_are_read_in_order_in_either_way() {
    let site = Site::new();
    let subscriber = subscriber(&site).create().unwrap().share().unwrap();
    let publisher = publisher(&site).create().unwrap();
    let mut end = 0;
    for (round, count) in (0..).zip([1, 3, 700, 40, 5].repeat(8)) {
        match round % 2 {
            0 => publish_batch(&publisher, end..end + count),
            _ => publish(&publisher, end..end + count, 100),
        }
        end += count;
    }
    let (mut next, mut longest) = (0, 0);
    while next < end {
        let first = subscriber.receive_timeout(PATIENCE).unwrap();
        assert_eq!((first.sequence(), first.missed()), (next, 0));
        let batch = subscriber.batch(&first, [1, 2, 50, usize::MAX][scramble(next) as usize % 4]);
        longest = longest.max(batch.len());
        for bytes in batch {
            assert!(bytes == message(next, 100), "message {next} is torn, lost or repeated");
            next += 1;
        }
    }
    assert!(longest > 50 && info(&site).messages() == end);
}

#[test]
fn only_the_last_sample_of_a_subscriber_has_followers() {
    let site = Site::new();
    let [own, other] = [(); 2].map(|()| subscriber(&site).create().unwrap());
    let publisher = publisher(&site).create().unwrap();
    publish_batch(&publisher, 0..5);
    let [earlier, last, _, foreign] = [&own, &own, &other, &other].map(receive);
    assert_eq!([earlier, foreign, last].map(|first| own.batch(&first, 9).len()), [1, 1, 4]);
}

#[test]
fn retention_the_latest_and_losses_go_by_messages() {
    let site = Site::new();
    let publisher = publisher(&site).retain(3).backlog(BACKLOG).create().unwrap();
    publish_batch(&publisher, 0..10);
    let [late, latest] = [false, true].map(|only| subscriber(&site).latest(only).create().unwrap());
    assert_eq!([&late, &latest].map(|subscriber| receive(subscriber).sequence()), [7, 9]);
    (1..500).for_each(|batch| publish_batch(&publisher, 10 * batch..10 * (batch + 1)));
    assert!(account(&late, 8, 5000) < 2500);
    assert_eq!(account(&latest, 10, 5000), 1);
}
