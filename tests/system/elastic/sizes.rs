//! Nobody sizes anything.

use crossmem::Size;

use super::*;

const EDGES: [usize; 10] =
    [0, 160, 161, 4096, 16 * KIB, 16 * KIB + 1, 64 * KIB, 64 * KIB + 1, MIB + 7, 5 * MIB];

#[test]
fn any_request_gets_any_reply() {
    let (site, target, client) = local(|options| options);
    assert_eq!((client.max_message(), client.is_elastic()), (1 << 30, true));
    for (number, (asked, given)) in
        (0..).zip(EDGES.iter().flat_map(|&one| EDGES.map(|two| (one, two))))
    {
        let pending = call(&client, &message(number, asked));
        let request = next(&target);
        assert_eq!((request.reply_capacity(), request.as_ptr() as usize % 16), (1 << 30, 0));
        let mut reply = request.loan_reply(given).unwrap();
        reply.copy_from_slice(&message(!number, given));
        assert!(**reply.request() == message(number, asked), "a request of {asked}");
        reply.send().unwrap();
        assert!(*pending.wait().unwrap() == message(!number, given), "a reply of {given}");
    }
    site.until_in_use(0, 0);
    until_bytes_in_use(&site, 0);
}

#[test]
fn a_gibibyte_goes_each_way_in_place() {
    const GIB: usize = 1 << 30;
    let (_site, target, client) = local(|options| options.memory_limit(GIB));
    let mut loan = client.loan(GIB).unwrap();
    (loan[0], loan[GIB - 1]) = (1, 2);
    let pending = loan.call().unwrap();
    let request = next(&target);
    assert_eq!((request.len(), request[0], request[GIB - 1]), (GIB, 1, 2));
    request.reply_with(GIB, |_, reply| reply[GIB - 1] = 3).unwrap();
    assert_eq!(pending.wait().unwrap()[GIB - 1], 3);
    assert!(memory_of(std::process::id(), "RssShmem") < GIB as u64 / 2);
}

#[test]
fn large_and_small_posts_keep_their_order_while_the_sender_waits_for_memory() {
    let (_site, target, client) = local(|options| options.memory_limit(3 * MIB));
    let post = |number| message(number, EDGES[scramble(number) as usize % 9]);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            (0..500).for_each(|number| client.post(&post(number)).unwrap());
            client.flush().unwrap();
        });
        (0..500).for_each(|number| assert!(*next(&target) == post(number), "post {number}"));
    });
}

#[test]
fn calls_in_flight_are_bounded_by_nc_and_not_by_nab() {
    let (_site, target, client) = local(|options| options.buffers(1));
    let calls = Vec::from_iter((0..200).map(|number| call(&client, &message(number, 3000))));
    assert_eq!(response(client.try_loan(3000)), 151);
    let requests = Vec::from_iter((0..200).map(|_| next(&target)));
    for request in requests.into_iter().rev() {
        let twice = request.repeat(2);
        request.reply(&twice).unwrap();
    }
    for (number, pending) in (0..).zip(calls) {
        assert!(*pending.wait().unwrap() == message(number, 3000).repeat(2));
    }
}

#[test]
fn a_reservation_is_kept_to_and_takes_no_room() {
    let (site, target, client) = local(|options| options);
    for (asked, reserved) in [(1, 1024), (1, 2 * MIB), (MIB, 2 * MIB)] {
        let [fits, exceeds] =
            [(); 2].map(|()| client.try_loan(Size::new(asked).with_reply(reserved)));
        let [fits, exceeds] = [fits, exceeds].map(|loan| loan.unwrap().call().unwrap());
        assert!(site.entry().bytes_in_use() <= 2 * asked.max(4096) as u64);
        let request = next(&target);
        assert_eq!(request.reply_capacity(), reserved);
        request.reply(&message(1, reserved)).unwrap();
        let words = [&format!("the {reserved} that the caller reserved"), "the call has run"];
        assert_fails(next(&target).loan_reply(reserved + 1), 53, &words);
        assert!(*fits.wait().unwrap() == message(1, reserved));
        assert_fails(exceeds.wait(), 53, &words);
    }
}

#[test]
fn a_large_loan_can_be_shortened_or_cancelled() {
    let (site, target, client) = local(|options| options.memory_limit(MIB));
    drop(client.try_loan(MIB).unwrap());
    for len in [0, 100, 100_000] {
        let mut loan = filled(&client, &message(1, MIB));
        loan.truncate(len);
        loan.post().unwrap();
        assert!(*next(&target) == message(1, MIB)[..len]);
    }
    until_bytes_in_use(&site, 0);
}

#[test]
fn the_command_serves_and_calls_and_shows_the_bytes() {
    let site = Site::new();
    let echo = site.serve("echo 7 --elastic --memory-limit 8388608");
    let request = message(1, 3 * MIB);
    for command in ["call 7", "call 7 --stream"] {
        let mut caller = site.run(command);
        caller.feed(&request).end_input().exits(0, &[]);
        assert!(caller.output() == request);
    }
    let client = site.client();
    let _reply = client.call(&request).unwrap();
    echo.freeze();
    client.post(&[0; MIB]).unwrap();
    let row = &site.ids()[0];
    assert_eq!(
        [&row["memory_limit"], &row["bytes_in_use"], &row["max_message"]],
        [8 << 20, 4 << 20, 1 << 30]
    );
    assert!(row["elastic"] == true && site.run("ids").succeeds().contains(" 4M/8M "));
    let page = site.run("metrics --clients").succeeds();
    for (name, value) in
        [("target_bytes_in_use", 4), ("target_memory_limit_bytes", 8), ("client_large_bytes", 4)]
    {
        let line = page.lines().find(|line| line.starts_with(&format!("crossmem_{name}"))).unwrap();
        assert!(line.ends_with(&format!(" {}", value << 20)), "{line}");
    }
}
