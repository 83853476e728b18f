//! svcd is replaced by another version under traffic.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::fixture::*;
use crate::peer::{Answer, Order, Role};
use crate::version::{Version, releases};

/// Each of `versions` has a streaming client, an idle target and a stopped one.
fn replace_svcd(versions: [Version; 2], sink: Version, signal: Signal) {
    println!("svcd: {:?}, sink: {}", versions.map(Version::name), sink.name());
    let mut site = versions[0].site();
    let timeout = Duration::from_millis(500);
    let sink = sink.peer(&site, Role::Sink(Sink { timeout, ..Sink::DEFAULT }));
    let echoes =
        [8, 9, 10, 11].map(|id| site.serve_as(versions[id % 2].crossmem(&format!("echo {id}"))));
    echoes[2..].iter().for_each(Process::freeze);
    let mut streamers = versions.map(|version| version.peer(&site, Role::Client));
    streamers.iter_mut().for_each(|streamer| streamer.tell(Order::Stream(None)));
    let bystander = site.client();
    let traffic_goes_on = || {
        let before = posts_received(&bystander);
        until("traffic goes on", || posts_received(&bystander) > before + 500);
    };

    traffic_goes_on();
    site.svcd().signal(signal);
    until("svcd has ended", || site.svcd().has_ended());
    traffic_goes_on();
    site.start_svcd_as(versions[1].crossmem("svcd"));
    until("the old clients are known", || site.entry().clients() == 3);
    traffic_goes_on();

    let targets = site.svc.targets().unwrap();
    let listed = targets.iter().map(|entry| (entry.pid(), entry.is_stale()));
    let expected = [&sink].into_iter().chain(&echoes).map(|target| (target.pid(), false));
    assert_eq!(Vec::from_iter(listed), Vec::from_iter(expected));
    assert!(targets.iter().all(|entry| entry.is_local()), "{targets:?}");
    for (id, echo) in (8..).zip(&echoes) {
        site.run(&format!("echo {id} --force=stale")).exits(1, &["ADAM98"]);
        echo.thaw();
        for version in versions {
            let mut call = site.spawn(version.crossmem(&format!("call {id}")));
            assert_eq!(call.feed("hello").end_input().succeeds(), "hello");
        }
    }

    let mut posts = 0;
    for streamer in &mut streamers {
        streamer.go();
        posts += streamer.hear::<Answer>().unwrap();
        assert_eq!(streamer.order(Order::Flush), Ok(0));
    }
    assert_eq!(posts_received(&bystander), posts);
    assert_eq!(streamers.each_mut().map(|streamer| streamer.order(Order::Loan(4096))), [Ok(0); 2]);
    until("CT is back", || site.entry().timeouts() == 2);
    assert_eq!(streamers.each_mut().map(|streamer| streamer.order(Order::PostLoan)), [Err(254); 2]);
    site.until_in_use(0, 0);
}

/// `order` is given a release and today's version, and gives the old svcd's and the new one's.
fn replace_each_svcd(signal: Signal, order: fn(Version, Version) -> [Version; 2]) {
    for release in releases() {
        let versions = order(Version::Released(release), Version::Today);
        versions.into_iter().for_each(|sink| replace_svcd(versions, sink, signal));
    }
}

#[test]
fn an_upgrade_after_a_kill() {
    replace_each_svcd(Signal::SIGKILL, |released, today| [released, today]);
}

#[test]
fn an_upgrade_after_a_normal_end() {
    replace_each_svcd(Signal::SIGTERM, |released, today| [released, today]);
}

#[test]
fn a_downgrade_after_a_kill_keeps_the_targets() {
    replace_each_svcd(Signal::SIGKILL, |released, today| [today, released]);
}

#[test]
fn a_downgrade_after_a_normal_end_keeps_the_targets() {
    replace_each_svcd(Signal::SIGTERM, |released, today| [today, released]);
}
