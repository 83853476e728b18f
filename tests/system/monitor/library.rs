//! The nucleus as a library, in this process.

use std::sync::mpsc;
use std::time::Duration;

use crossmem_engine::nucleus::{Action, Event, Nucleus, NucleusOptions, Outcome};
use crossmem_engine::record::{Buffer, Command, FIXED_LEN, Field, Record, Value};

use crate::fixture::*;

fn options(site: &Site) -> NucleusOptions {
    Nucleus::options(1).svc(&site.svc).hub(ID)
}

#[track_caller]
fn connected(options: NucleusOptions) -> Nucleus {
    let mut nucleus = options.start().unwrap();
    nucleus.wait_for_hub(PATIENCE).unwrap();
    nucleus
}

fn log(nucleus: &mut Nucleus, count: usize) -> Vec<Outcome> {
    (0..count).map(|_| nucleus.log(&Command::new())).collect()
}

#[track_caller]
fn until_hub_shows_drops(site: &Site, drops: u64) {
    until("the hub shows the drops", || {
        site.json("oper 7 DCLIENT=1 --json")["clients"][0]["dropped"] == drops
    });
}

#[test]
fn without_svcd_or_hub_it_counts_drops_and_then_connects_by_itself() {
    let mut site = Site::without_svcd();
    let mut nucleus = options(&site).start().unwrap();
    assert_eq!(log(&mut nucleus, 3), [Outcome::Dropped; 3]);
    site.start_svcd();
    let _hub = site.hub("7");
    until_hub_shows_drops(&site, 3);
    assert_eq!(log(&mut nucleus, 1), [Outcome::Logged]);
    assert!(nucleus.flush(PATIENCE).unwrap());
    assert_eq!((site.commands_at(7), site.ids().len()), (1, 2));
    drop(nucleus);
    until("its entry is gone", || site.ids().len() == 1);
}

#[test]
fn with_the_hub_full_it_drops_and_the_hub_shows_how_many() {
    let site = Site::new();
    let hub = site.hub("7 --nc 20");
    let mut nucleus = connected(options(&site));
    hub.freeze();
    log(&mut nucleus, 1000);
    assert_eq!((nucleus.counts().logged, nucleus.counts().dropped), (20, 980));
    assert_eq!(nucleus.last_error().unwrap().response(), Some(151));
    hub.thaw();
    until_hub_shows_drops(&site, 980);
    assert!(nucleus.flush(PATIENCE).unwrap());
    assert_eq!(site.commands_at(7), 20);
}

#[test]
fn after_the_hubs_death_it_reaches_the_next_and_tells_the_exit() {
    let site = Site::new();
    let mut hub = site.hub("7");
    let (tell, events) = mpsc::channel();
    let exit = move |event: &Event<'_>| {
        let _ = tell.send(match event {
            Event::Failed { response, record, .. } => {
                format!("{response} for {}", record.sequence())
            }
            other => format!("{other:?}"),
        });
        Action::Ignore
    };
    let mut nucleus = connected(options(&site).exit(exit));
    hub.freeze();
    log(&mut nucleus, 2);
    hub.kill();
    until("the death is known", || site.entry().is_stale());
    assert_eq!(log(&mut nucleus, 1), [Outcome::Dropped]);
    let _hub = site.hub("7 --force");
    until_hub_shows_drops(&site, 3);
    assert_eq!(log(&mut nucleus, 1), [Outcome::Logged]);
    let counts = nucleus.counts();
    assert_eq!((counts.logged, counts.unconfirmed, counts.dropped), (3, 2, 1));
    let mut events = Vec::from_iter(events.try_iter());
    events.sort();
    assert_eq!(events, ["148 for 3", "Closed(7)", "Opened(7)", "Opened(7)"]);
}

#[test]
fn the_exit_can_have_a_record_tried_again() {
    let site = Site::new();
    let hub = site.hub("7 --nc 20");
    let (tell, failures) = mpsc::channel();
    let exit = move |event: &Event<'_>| match event {
        Event::Failed { record, .. } if tell.send(()).is_ok() && record.sequence() % 2 == 0 => {
            Action::Retry
        }
        _ => Action::Wait,
    };
    let mut nucleus = connected(options(&site).exit(exit));
    hub.freeze();
    let logger = std::thread::spawn(move || log(&mut nucleus, 100));
    failures.recv().unwrap();
    hub.thaw();
    assert_eq!(logger.join().unwrap(), [Outcome::Logged; 100]);
    until("all have arrived", || site.commands_at(7) == 100);
}

#[test]
fn lossless_clones_wait_for_the_hub_and_number_their_records_apart() {
    let site = Site::new();
    site.write("reports", "REPORT NAME=numbers\nDISPLAY SEQ");
    let nucleus = options(&site).lossless(true).start().unwrap();
    let threads = [nucleus.clone(), nucleus.clone(), nucleus].map(|mut nucleus| {
        std::thread::spawn(move || {
            log(&mut nucleus, 5000).len() == 5000 && nucleus.flush(PATIENCE).unwrap()
        })
    });
    let _hub = site.hub("7 --nc 20 --reports reports");
    assert!(threads.into_iter().all(|thread| thread.join().unwrap()));
    assert_eq!(site.json("report 7 numbers --format json").as_array().unwrap().len(), 15_000);
}

#[test]
fn only_the_records_and_buffers_that_reports_need_are_sent() {
    let site = Site::new();
    site.write("reports", "STOP summary-by-file,commands-by-hour\nREPORT NAME=text,AUTOSTART=NO\nDISPLAY RB\nRULE FILE=5");
    let hub = site.hub("7 --reports reports");
    let mut nucleus = connected(options(&site));
    let mut command = Command::new();
    command
        .set_buffer(Buffer::Record, &[b'r'; 5000])
        .unwrap()
        .set_buffer(Buffer::Value, &[b'v'; 5000])
        .unwrap();
    until("it has its orders", || nucleus.log(&command) == Outcome::Filtered);
    let mut assert_takes = |command: &Command, buffers| {
        assert!(nucleus.flush(PATIENCE).unwrap());
        hub.freeze();
        assert_eq!(nucleus.log(command), Outcome::Logged);
        site.until_in_use(1, buffers);
        hub.thaw();
    };
    assert_takes(command.set_response(145, 0), 1);
    until("the order is taken up", || site.json("oper 7 START=text --json")["pending"] == 0);
    assert_takes(command.set_response(0, 0).set_file(5), 2);
    assert_eq!(nucleus.log(command.set_file(6)), Outcome::Filtered);
    let mut unfiltered = connected(options(&site).nucid(2).filter(false));
    assert_eq!(unfiltered.log(&command), Outcome::Logged);
    until("the order is taken up", || site.json("oper 7 STOPCLIENT=ALL --json")["pending"] == 0);
    assert_eq!(unfiltered.log(&command), Outcome::Stopped);
}

/// The bytes of the record that a target which gives no orders receives.
fn as_sent(options: impl FnOnce(NucleusOptions) -> NucleusOptions, command: &Command) -> Vec<u8> {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let receiver = std::thread::spawn(move || {
        let mut requests = std::iter::repeat_with(|| target.receive().unwrap());
        requests.find(|request| !request.is_call()).unwrap().to_vec()
    });
    assert_eq!(
        options(self::options(&site)).lossless(true).start().unwrap().log(command),
        Outcome::Logged
    );
    receiver.join().unwrap()
}

#[test]
fn a_record_gets_what_its_command_left_out() {
    let mut command = Command::new();
    command.set_job_name("MINE").unwrap().set(Field::Nucid, Value::Number(0)).unwrap();
    command.time(|| std::thread::sleep(Duration::from_millis(1)));
    let bytes = as_sent(|options| options.nucid(9), &command);
    let record = Record::parse(&bytes).unwrap();
    let text = |field| record.get(field).to_string();
    assert_eq!((record.sequence(), record.dbid(), record.nucid()), (1, 1, 0));
    assert_eq!(text(Field::JobName), "MINE");
    assert_eq!(text(Field::JobNumber), format!("{:05}", std::process::id() % 100_000));
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert!(host.starts_with(&text(Field::CpuId)) && !text(Field::CpuId).is_empty());
    assert_eq!(
        [Field::JobClass, Field::AddressSpace, Field::VmId].map(|field| text(field).len()),
        [1, 4, 8]
    );
    assert!(record.get(Field::ProcessingTime) >= Value::Duration(Duration::from_millis(1)));
    let bare = as_sent(|options| options.system_fields(false), &command);
    assert_eq!(Record::parse(&bare).unwrap().get(Field::JobId), Value::Text(b""));
}

#[test]
fn buffers_are_cut_at_revlogbmax_and_revlogmax() {
    let buffers = [Buffer::Format, Buffer::Record, Buffer::Search, Buffer::Value, Buffer::Isn];
    let mut command = Command::new();
    for (buffer, len) in buffers.into_iter().zip([10, 1500, 1500, 1500, 5]) {
        command.set_buffer(buffer, &message(len as u64, len)).unwrap();
    }
    let bytes = as_sent(|options| options.max_buffer(1000).max_record(3000), &command);
    let record = Record::parse(&bytes).unwrap();
    for (buffer, len) in buffers.into_iter().zip([10, 1000, 1000, 3000 - FIXED_LEN - 2010, 0]) {
        assert_eq!(record.buffer(buffer), &command.as_record().buffer(buffer)[..len]);
    }
    assert!(Nucleus::options(1).max_record(7000).start().unwrap_err().is_invalid());
}

#[test]
fn logging_allocates_nothing() {
    let site = Site::new();
    let _hub = site.hub("7");
    let (mut nucleus, command) = (connected(options(&site).lossless(true)), Command::new());
    let mut stream =
        || (0..20_000).for_each(|_| assert_eq!(nucleus.log(&command), Outcome::Logged));
    stream();
    assert_eq!(allocation_counter::measure(stream).count_total, 0);
}

#[test]
fn a_nucleus_that_sends_nothing_still_finds_the_next_hub() {
    let site = Site::new();
    site.write("reports", "STOP summary-by-file,commands-by-hour");
    let mut hub = site.hub("7 --reports reports");
    let mut nucleus = connected(options(&site));
    until("it has its orders", || log(&mut nucleus, 1) == [Outcome::Filtered]);
    hub.terminate();
    let _hub = site.hub("7");
    until("it has the new ones", || log(&mut nucleus, 1) == [Outcome::Logged]);
    until("the record has arrived", || site.commands_at(7) == 1);
}
