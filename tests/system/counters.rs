//! Counters wrap without a trace.
//!
//! Ring positions and tickets start just short of their ends. A tally counts elements in
//! 20 bits and granules of 64 bytes in 28, from a random start, so these go all the way round.

use crate::fixture::*;

#[test]
fn the_count_of_elements_wraps() {
    let site = Site::new();
    let _sink = Sink::DEFAULT.start(&site);
    let client = site.client();
    let posts = (1 << 20) + 1000;
    for number in 0..posts {
        client.post(&message(number, 8)).unwrap();
        if number % 4099 == 0 {
            client.flush().unwrap();
            assert_echoes(&client, &mixed_message(number));
        }
    }
    assert_eq!((posts_received(&client), client.unconfirmed()), (posts, 0));
    assert!(can_take(&client, 200, 16) && !can_take(&client, 201, 0));
}

#[test]
fn the_count_of_buffer_space_wraps() {
    let site = Site::new();
    let _sink = Sink { buffers: 4096, ..Sink::DEFAULT }.start(&site);
    let client = site.client();
    let quarter = client.max_message() / 4;
    let posts = (64 << 28) / quarter as u64 + 10;
    for number in 0..posts {
        // It is charged in full, but only its first page is touched.
        let mut loan = client.loan(quarter).unwrap();
        loan.truncate(368);
        loan.copy_from_slice(&message(number, 368));
        loan.post().unwrap();
    }
    assert_eq!(posts_received(&client), posts);
    let _whole_pool = client.try_loan(4 * quarter).unwrap();
    assert_eq!(response(client.try_loan(161)), 255);
}
