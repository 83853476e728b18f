//! CT: what waits on a client is taken back, and what waits on the target never is.

use std::time::{Duration, Instant};

use crossmem::{Client, Loan, Pending, Reply};

use crate::fixture::*;

const CT: Duration = Duration::from_millis(300);
const SINK: Sink = Sink { timeout: CT, ..Sink::SMALL };

/// Freezes an actor that holds one element and one buffer, until CT has taken them and
/// another client has cycled the whole pool. The actor must then succeed.
fn outstay(script: fn(&mut Cue), neglect: &str) {
    let mut site = Site::new();
    let _sink = SINK.start(&site);
    let mut actor = site.ready_actor(script);
    actor.freeze();
    until("CT has run out", || site.entry().timeouts() == 1);
    let row = &site.ids()[0];
    assert!(row["cqes_in_use"] == 0 && row["buffers_in_use"] == 0 && row["clients"] == 1, "{row}");

    let other = site.client();
    (0..100).for_each(|number| assert_echoes(&other, &message(number, 8192)));
    other.post(&message(0, 4096)).unwrap();
    actor.thaw();
    actor.go();
    actor.succeeds();
    assert_eq!(posts_received(&other), 1);
    site.until_in_use(0, 0);
    let log = site.svcd().log();
    assert_eq!((log.matches("ADAM93").count(), site.entry().timeouts()), (1, 1));
    assert!(log.contains(neglect) && log.contains(&format!("pid {}", actor.pid())), "{log}");
}

fn goes_on_working(client: &Client) {
    (0..100).for_each(|number| assert_echoes(client, &mixed_message(number)));
    assert_echoes(client, &message(0, client.max_message()));
}

#[test]
fn a_frozen_client_loses_its_loan() {
    let script = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        let mut loan = client.loan(4096).unwrap();
        cue.pause();
        loan.fill(0xee);
        assert_eq!(response(loan.post()), 254);
        goes_on_working(&client);
    };
    outstay(script, "a loan was not sent");
}

#[test]
fn a_frozen_client_loses_its_uncollected_reply() {
    let script = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        let pending = client.loan(4096).unwrap().call().unwrap();
        cue.pause();
        assert_eq!(response(pending.wait()), 254);
        goes_on_working(&client);
    };
    outstay(script, "a reply was not collected");
}

#[test]
fn a_held_reply_is_taken_back_but_its_bytes_stay() {
    let script = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        let reply = client.call(&message(999, 4096)).unwrap();
        cue.pause();
        (0..100).for_each(|number| assert_echoes(&client, &mixed_message(number)));
        assert!(*reply == message(999, 4096));
        assert_eq!(response(reply.release()), 254);
        goes_on_working(&client);
    };
    outstay(script, "a reply was not returned");
}

#[test]
fn a_stopped_call_command_gets_254() {
    let mut site = Site::new();
    let echo = site.serve("echo 7 --ct 1");
    echo.freeze();
    let mut call = site.run("call 7");
    call.feed("hello").end_input();
    site.until_in_use(1, 0);
    call.until_asleep();
    call.freeze();
    echo.thaw();
    site.until_in_use(0, 0);
    call.thaw();
    call.exits(1, &["response 254"]);
    assert_eq!(site.svcd().log().matches("ADAM93").count(), 1);
}

#[test]
fn time_spent_waiting_on_the_target_never_counts() {
    let site = Site::new();
    let sink = SINK.start(&site);
    sink.freeze();
    let mut poster = site.actor(|_| {
        let client = Client::connect(ID).unwrap();
        (0..10).for_each(|number| client.post(&message(number, 368)).unwrap());
    });
    poster.succeeds();
    let client = site.client();
    let pending = client.loan(8).unwrap().call().unwrap();
    site.let_timeouts_pass(2);
    sink.thaw();
    pending.wait().unwrap();
    until("every post has arrived", || posts_received(&client) == 10);
    assert_eq!(site.entry().timeouts(), 2);
}

#[test]
fn a_client_that_idles_for_10_ct_can_then_hold_a_loan_for_half_a_ct() {
    let site = Site::new();
    let ct = CT / 3;
    let _sink = Sink { timeout: ct, ..SINK }.start(&site);
    let client = site.client();
    until("it has been active", || client.call(b"before").is_ok());
    until("a loan was held for less than CT", || {
        site.let_timeouts_pass(10);
        let started = Instant::now();
        let loan = client.loan(0).unwrap();
        std::thread::sleep(ct / 2);
        // A busy machine may stretch the sleep, and only that excuses a timeout.
        loan.post().inspect_err(|_| assert!(started.elapsed() >= ct)).is_ok()
    });
    client.flush_timeout(PATIENCE).unwrap();
}

/// False if the machine was so slow that CT may have run out while everything was running.
fn survives_a_general_stop() -> bool {
    let mut site = Site::new();
    let sink = Sink { timeout: CT, ..Sink::DEFAULT }.start(&site);
    let hold = |cue: &mut Cue| {
        let client = Client::connect(ID).unwrap();
        cue.pause();
        let (reply, loan) = (client.call(b"held"), client.loan(0));
        let pending = client.loan(0).and_then(Loan::call);
        cue.pause();
        let collected = pending.and_then(Pending::wait).and_then(Reply::release);
        let outcomes = [collected, loan.and_then(Loan::post), reply.and_then(Reply::release)];
        cue.tell(outcomes.iter().all(Result::is_ok));
    };
    let mut clients = [(); 4].map(|()| site.ready_actor(hold));
    let started = Instant::now();
    clients.iter_mut().for_each(|client| client.go());
    clients.iter_mut().for_each(|client| client.wait());
    // Not a wait for anything: svcd looks eight times per CT, and should have begun to count.
    std::thread::sleep(CT / 6);
    site.svcd().freeze();
    let (before_stop, log) = (started.elapsed(), site.svcd().log());
    clients.iter().chain([&sink]).for_each(Process::freeze);
    std::thread::sleep(3 * CT);
    // svcd first, and until it has had a look: the order that would evict them all.
    let resumed = Instant::now();
    site.svcd().thaw();
    let in_use = [site.entry(), site.entry()].map(|entry| entry.elements_in_use());
    clients.iter().chain([&sink]).for_each(Process::thaw);
    clients.iter_mut().for_each(|client| client.go());
    let unharmed = clients.each_mut().map(|client| client.hear::<bool>());
    // svcd may count two of its intervals for the stop.
    if site.entry().timeouts() > 0 && before_stop + resumed.elapsed() + CT / 3 >= CT {
        return false;
    }
    assert_eq!((in_use, unharmed, site.svcd().log()), ([12; 2], [true; 4], log));
    true
}

#[test]
fn stopping_every_process_for_3_ct_expires_nothing() {
    until("the machine keeps up", survives_a_general_stop);
}

#[test]
fn a_sender_blocked_by_a_frozen_hoarder_goes_on_after_ct() {
    let site = Site::new();
    let _sink = SINK.start(&site);
    let hoarder = site.ready_actor(|cue| {
        let client = Client::connect(ID).unwrap();
        std::mem::forget((0..20).map(|_| client.loan(384).unwrap()).collect::<Vec<_>>());
        cue.pause();
    });
    hoarder.freeze();
    assert_echoes(&site.client(), &message(0, 8192));
}

#[test]
fn a_step_that_races_ct_succeeds_whole_or_gets_254() {
    let site = Site::new();
    let _sink = Sink { timeout: Duration::from_millis(10), ..Sink::SMALL }.start(&site);
    let client = site.client();
    let (mut posted, mut expired) = (0, 0);
    let mut survived = |outcome: crossmem::Result<()>| {
        let survived = outcome.is_ok();
        if !survived {
            assert_eq!(response(outcome), 254);
            expired += 1;
        }
        survived
    };
    for round in rounds(700) {
        let request = mixed_message(round);
        let [mut call, mut post] = [request.len(), 368].map(|len| client.loan(len).unwrap());
        call.copy_from_slice(&request);
        post.copy_from_slice(&message(posted, 368));
        let pending = call.call();
        // Not a wait for anything: it aims the next steps at the moment of expiry.
        std::thread::sleep(Duration::from_micros(9000 + scramble(round) % 6000));
        posted += u64::from(survived(post.post()));
        survived(pending.and_then(|pending| pending.wait()).and_then(|reply| {
            assert!(*reply == request);
            reply.release()
        }));
    }
    client.flush().unwrap();
    site.until_in_use(0, 0);
    assert_eq!(site.entry().timeouts(), expired);
    // This call may run out of time too.
    until("the sink has counted", || {
        let count = client.call(Sink::HOW_MANY).map(|reply| *reply.view::<u64>().unwrap());
        count.inspect(|&count| assert_eq!(count, posted)).is_ok()
    });
}
