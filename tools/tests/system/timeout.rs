//! CT: what waits on a client is taken back, and what waits on the target never is.

use std::time::Duration;

use crossmem::Client;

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

/// Lets CT run out `times` times by svcd's own clock, on loans that a bystander neglects.
fn let_timeouts_pass(site: &Site, times: u64) {
    let bystander = site.client();
    for _ in 0..times {
        let before = site.entry().timeouts();
        let _loan = bystander.loan(0).unwrap();
        until("CT has run out", || site.entry().timeouts() > before);
    }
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
    let_timeouts_pass(&site, 2);
    sink.thaw();
    pending.wait().unwrap();
    until("every post has arrived", || posts_received(&client) == 10);
    assert_eq!(site.entry().timeouts(), 2);
}

#[test]
fn time_spent_idle_never_counts() {
    let site = Site::new();
    let _sink = SINK.start(&site);
    let client = site.client();
    assert_echoes(&client, b"before");
    let_timeouts_pass(&site, 2);
    let loan = client.loan(0).unwrap();
    site.until_in_use(1, 0);
    loan.post().unwrap();
    assert_eq!(posts_received(&client), 1);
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
