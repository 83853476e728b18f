//! `topics`, `publish`, `subscribe`, `record` and `replay`, the metrics, and the camera example.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;

use super::*;

#[track_caller]
fn until_subscribed(site: &Site, count: usize) {
    let subscribers = || {
        site.svc.topics().unwrap().iter().map(|topic| topic.subscribers().count()).sum::<usize>()
    };
    until("they have subscribed", || subscribers() == count);
}

#[test]
fn lines_go_from_publish_to_subscribe() {
    let site = Site::new();
    let mut readers =
        ["subscribe news --count 3", "subscribe news"].map(|command| site.run(command));
    site.run("publish news --subscribers 2").feed("\u{feff}ü\r\n\nlast").end_input().succeeds();
    assert_eq!(readers[0].succeeds(), "ü\n\nlast\n");
    until("it has printed", || readers[1].output().ends_with(b"last\n"));
    readers[1].terminate();

    let mut store = site.run("publish state --retain 1 --raw");
    store.feed("a\nb").end_input();
    assert_eq!(site.run("subscribe state --count 1 --latest").succeeds(), "a\\nb\n");
    assert_eq!(site.run("subscribe state --count 1 --raw").succeeds(), "a\nb");
    store.terminate();
    site.run("subscribe state --timeout 0.01").exits(1, &["timed out", "state"]);
    site.run("subscribe 12").exits(2, &["all digits"]);
}

#[test]
fn the_slow_subscriber_has_a_name_in_the_list_and_in_the_metrics() {
    let site = Site::new();
    assert_eq!(site.json("topics --json"), json!([]));
    let name = "a \"b\" \\";
    let [slow, quick] = ["slow", "quick"]
        .map(|job| Subscriber::options(name).svc(&site.svc).job(job).create().unwrap());
    let publisher = Publisher::options(name).svc(&site.svc).create().unwrap();
    publish(&publisher, 0..5, 100);
    account(&quick, 0, 5);
    receive(&slow);
    let topic = &site.json("topics --json")[0];
    for (key, value) in
        [("publishers", 1), ("subscribers", 2), ("messages", 5), ("bytes", 500), ("lag", 4)]
    {
        assert_eq!((&topic["name"], &topic[key]), (&json!(name), &json!(value)), "{key}");
    }
    assert!(site.run("topics").succeeds().contains(&format!("slow ({})", std::process::id())));
    let metrics = site.run("metrics").succeeds();
    let has = |start: &str, end| {
        metrics.lines().any(|line| line.starts_with(start) && line.ends_with(end))
    };
    assert!(has(r#"crossmem_topic_messages_total{topic="a \"b\" \\"}"#, " 5"), "{metrics}");
    assert!(has(r#"crossmem_subscriber_lag{topic="a \"b\" \\",name="slow""#, " 4"), "{metrics}");
}

#[test]
fn a_recording_replays_at_its_pace_at_full_speed_and_when_cut_short() {
    let site = Site::new();
    let mut recorder = site.run(&format!("record file {TOPIC} other {TOPIC}"));
    until_subscribed(&site, 2);
    let (publisher, pause) = (publisher(&site).create().unwrap(), Duration::from_millis(300));
    publish(&publisher, 0..1, 100_000);
    until("it is in the file", || {
        site.root().join("file").metadata().is_ok_and(|file| file.len() > 100_000)
    });
    std::thread::sleep(pause);
    publish(&publisher, 1..100, 1000);
    site.run("publish other").feed("x").end_input().succeeds();
    until("it has read all", || {
        site.svc.topics().unwrap()[1].subscribers().all(|one| one.received() == 1)
    });
    recorder.terminate();
    let summary =
        format!("{TOPIC}: 100 messages recorded, 0 missed\nother: 1 messages recorded, 0 missed\n");
    assert_eq!(recorder.succeeds(), summary);
    site.run("record file other").exits(1, &["exists", "--force"]);

    let subscriber = subscriber(&site).create().unwrap();
    for flags in ["", "--full-speed"] {
        let began = Instant::now();
        assert_eq!(site.run(&format!("replay file {flags}")).succeeds(), summary);
        assert!(began.elapsed() >= pause || !flags.is_empty());
        assert_eq!(account(&subscriber, 0, 100), 100);
    }
    let whole = std::fs::read(site.root().join("file")).unwrap();
    site.write("cut", &whole[..150_000]);
    site.run("replay cut --speed 100").exits(0, &["cut short"]);
    assert_eq!(account(&subscriber, 0, 40), 40);

    let version = whole.windows(12).position(|bytes| bytes == b"version\x01\0\0\x001").unwrap();
    let changed = |at: usize| [&whole[..at], b"2", &whole[at + 1..]].concat();
    for (bytes, phrase) in [
        (changed(version + 11), "version \"2\""),
        (changed(5000), "damaged"),
        (b"a,b\n1,2\n3,4\n".into(), "not an MCAP"),
        (Vec::new(), "not an MCAP"),
    ] {
        site.write("bad", bytes);
        site.run("replay bad --full-speed").exits(1, &["cannot replay bad", phrase]);
    }
}

#[test]
fn a_recording_says_what_it_missed_even_if_the_recorder_is_killed() {
    let site = Site::new();
    let mut recorder = site.run(&format!("record file {TOPIC}"));
    until_subscribed(&site, 1);
    recorder.freeze();
    let publisher = publisher(&site).backlog(BACKLOG).create().unwrap();
    publish(&publisher, 0..1000, 1000);
    let lag = info(&site).subscribers().next().unwrap().lag();
    recorder.thaw();
    until("all is in the file", || {
        site.root().join("file").metadata().is_ok_and(|file| file.len() > lag * 1031)
    });
    recorder.kill();
    let summary = format!("{TOPIC}: {lag} messages recorded, {} missed\n", 1000 - lag);
    assert_eq!(site.run("replay file").succeeds(), summary);
}

#[test]
fn the_camera_example_reaches_python_and_c() {
    let site = Site::new();
    let mut python = python::with_package(&python::environment());
    python.arg(Path::new(python::BINDING).join("examples/viewer.py"));
    let library = CLibrary::install(&site);
    let viewers = [python, Command::new(library.compile("examples/viewer.c"))]
        .map(|viewer| site.spawn(viewer));
    let _camera = site.spawn(Command::new(env!("CARGO_BIN_EXE_camera-tested")));
    until("both show frames", || {
        viewers
            .iter()
            .all(|viewer| String::from_utf8_lossy(&viewer.output()).contains("brightness"))
    });
}
