//! Each mix of a client's, a target's and svcd's version keeps the guarantees.

use std::time::Duration;

use crate::fixture::*;
use crate::peer::{Order, Role};
use crate::version::for_each_mix;

/// Gives `test` a site, its sink and a client.
fn with_each_mix(sink: Sink, test: impl Fn(&Site, &mut Process, &mut Process)) {
    for_each_mix(|[client, target, svcd]| {
        let site = svcd.site();
        let mut sink = target.peer(&site, Role::Sink(sink));
        test(&site, &mut sink, &mut client.peer(&site, Role::Client));
    });
}

#[test]
fn calls_and_posts_arrive_whole_and_in_order_in_each_wait_mode() {
    for wait in 0..WAITS.len() {
        with_each_mix(Sink { wait, ..Sink::DEFAULT }, |site, _, client| {
            assert_eq!(client.order(Order::Echo(100)), Ok(100));
            assert_eq!(client.order(Order::Post(1000)), Ok(1000));
            assert_eq!(client.order(Order::Flush), Ok(0));
            assert_eq!(posts_received(&site.client()), 1000);
            site.until_in_use(0, 0);
        });
    }
}

#[test]
fn a_client_gets_the_whole_pool_and_no_more_and_its_death_frees_it() {
    with_each_mix(Sink::SMALL, |site, _, client| {
        let bystander = site.client();
        // So that it has cached quota, which the client must take back.
        (0..100).for_each(|number| assert_echoes(&bystander, &message(number, 368)));
        assert_eq!(client.order(Order::Loan(8192)), Ok(0));
        assert_eq!(client.order(Order::Loan(368)), Err(255));
        (1..20).for_each(|_| assert_eq!(client.order(Order::Loan(0)), Ok(0)));
        assert_eq!(client.order(Order::Loan(0)), Err(151));
        assert_eq!(response(bystander.try_loan(0)), 151);
        client.kill();
        until("the pool is free", || can_take(&bystander, 20, 2));
    });
}

#[test]
fn what_a_dead_client_had_sent_is_delivered() {
    with_each_mix(Sink::DEFAULT, |site, sink, client| {
        sink.freeze();
        assert_eq!(client.order(Order::Post(10)), Ok(10));
        client.kill();
        sink.thaw();
        let bystander = site.client();
        until("all have arrived", || posts_received(&bystander) == 10);
    });
}

#[test]
fn a_loan_and_a_reply_that_are_kept_past_ct_give_254() {
    let sink = Sink { timeout: Duration::from_millis(400), ..Sink::DEFAULT };
    with_each_mix(sink, |site, _, client| {
        assert_eq!([Order::Loan(4096), Order::Call].map(|order| client.order(order)), [Ok(0); 2]);
        until("CT has run out for both", || site.entry().timeouts() == 2);
        site.until_in_use(0, 0);
        assert_eq!(client.order(Order::PostLoan), Err(254));
        assert_eq!(client.order(Order::Collect), Err(254));
        assert_eq!(client.order(Order::Echo(1)), Ok(1));
    });
}

#[test]
fn a_targets_death_gives_148_and_the_count_of_unconfirmed_posts() {
    with_each_mix(Sink::DEFAULT, |site, sink, client| {
        assert_eq!([Order::Post(5), Order::Flush].map(|order| client.order(order)), [Ok(5), Ok(0)]);
        sink.freeze();
        assert_eq!([Order::Post(3), Order::Call].map(|order| client.order(order)), [Ok(8), Ok(0)]);
        client.tell(Order::Collect);
        client.until_asleep();
        sink.kill();
        assert_eq!(client.hear::<crate::peer::Answer>(), Err(148));
        assert_eq!(client.order(Order::Flush), Ok(3));
        until("the entry is stale", || site.entry().is_stale());
    });
}

#[test]
fn only_force_takes_a_live_targets_id() {
    for_each_mix(|[client, holder, rival, svcd]| {
        let site = svcd.site();
        let mut holder = site.serve_as(holder.crossmem("echo 7"));
        let mut old_client = client.peer(&site, Role::Client);
        site.spawn(rival.crossmem("echo 7 --force=stale")).exits(1, &["ADAM98"]);
        holder.freeze();
        assert_eq!(old_client.order(Order::Call), Ok(0));
        let _rival = site.serve_as(rival.crossmem("echo 7 --force=yes"));
        assert_eq!(old_client.order(Order::Collect), Err(148));
        holder.thaw();
        holder.exits(1, &["FORCE"]);
        assert_eq!(site.spawn(client.crossmem("call 7")).feed("new").end_input().succeeds(), "new");
    });
}

#[test]
fn a_nucleus_logs_to_a_hub_and_the_commands_show_it() {
    for_each_mix(|[client, hub, svcd]| {
        let site = svcd.site();
        let run = |arguments| site.spawn(client.crossmem(arguments));
        let mut hub = site.serve_as(hub.crossmem("hub 7"));
        run("nucleus 1 --review 7").feed("CMD,FILENAME\nL3,PETS\nL3,PETS\n").end_input().succeeds();
        assert!(run("report 7 summary-by-file").succeeds().contains("PETS"));
        assert!(run("ids").succeeds().contains(&format!(" {} ", hub.pid())));
        until("the metrics have the records", || {
            let page = run("metrics --clients").succeeds();
            page.lines()
                .any(|line| line.starts_with("crossmem_hub_records") && line.ends_with(" 2"))
        });
        run("oper 7 ADAEND").succeeds();
        hub.exits(0, &["2 records processed"]);
    });
}
