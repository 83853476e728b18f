//! A jump of the wall clock changes nothing.

use std::time::{Duration, Instant, SystemTime};

use crossmem::{Client, Error, Target};

use crate::fixture::*;

const HOUR: i64 = 3600;

fn wall_seconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// The time of day on svcd's last line, such as `2030-01-02T03:04:05.678Z ...`.
fn logged_seconds(svcd: &Process) -> i64 {
    let log = svcd.log();
    let fields = log.lines().last().unwrap()[11..19].split(':');
    fields.fold(0, |seconds, field| 60 * seconds + field.parse::<i64>().unwrap())
}

#[track_caller]
fn assert_shifted(theirs: i64, shift: i64) {
    let lag = (wall_seconds() + shift - theirs).rem_euclid(24 * HOUR);
    assert!(lag < HOUR / 10, "the jump did not reach the process");
}

/// Holds a loan and waits with deadlines, on either side of the jump.
fn client(cue: &mut Cue) {
    let (patient, idle) = (Client::connect(8).unwrap(), Target::register(9).unwrap());
    let loan = patient.loan(0).unwrap();
    cue.go();
    cue.repeat(|_| {
        let started = Instant::now();
        assert!(matches!(idle.receive_timeout(BRIEFLY), Err(Error::TimedOut)));
        assert!(started.elapsed() >= BRIEFLY);
    });
    let mut pending = loan.call().unwrap();
    cue.go();
    pending.wait_timeout(PATIENCE).unwrap();
    cue.tell(wall_seconds());
}

#[test]
fn the_wall_clock_jumps_an_hour_each_way() {
    let mut site = Site::without_svcd();
    let clock = Clock::build(&site);
    site.start_svcd_as(clock.govern(crossmem("svcd")));
    let hasty = Sink { timeout: Duration::from_millis(150), ..Sink::SMALL };
    let _hasty = hasty.start_as(&site, |sink| clock.govern(sink));
    let patient = site.spawn(clock.govern(crossmem("echo 8 --ct 600")));
    until("both have registered", || site.svc.targets().unwrap().len() == 2);
    for (before, after) in [(0, HOUR), (HOUR, 0)] {
        let mut client = site.spawn(clock.govern(script(client)));
        client.wait();
        // Each of these spans a look by svcd at the loan, and shows that CT still runs.
        site.let_timeouts_pass(2);
        assert_shifted(logged_seconds(site.svcd()), before);
        clock.set(after);
        site.let_timeouts_pass(2);
        assert_shifted(logged_seconds(site.svcd()), after);

        // The same jump again, while the client waits for a reply.
        clock.set(before);
        patient.freeze();
        client.pause();
        client.until_asleep();
        clock.set(after);
        // Makes it look at the time.
        client.freeze();
        client.thaw();
        client.until_asleep();
        patient.thaw();
        assert_shifted(client.hear(), after);
        client.succeeds();
    }
    assert_eq!(site.svc.targets().unwrap()[1].timeouts(), 0);
}
