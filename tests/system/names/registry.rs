//! Who has a name.

use crossmem::{Error, Force};

use super::*;

#[test]
fn a_bad_name_is_refused_with_its_fault() {
    let site = Site::new();
    let long = "é".repeat(128);
    for (name, fault) in
        [("", "empty"), ("007", "digits"), ("a\u{1b}[2J", "control"), (&long, "255")]
    {
        let errors = [
            Target::named(name).svc(&site.svc).register().unwrap_err(),
            Client::named(name).svc(&site.svc).connect().unwrap_err(),
        ];
        assert!(errors.iter().all(|error| matches!(error, Error::Invalid(why) if why.contains(fault) && !why.contains(char::is_control))));
    }
    site.run("echo 70000").exits(2, &["from 1 to 65535"]);
    site.run("echo 7 --member").exits(2, &["only a named target"]);
}

#[test]
fn any_name_stays_text_and_survives_a_restart_of_svcd() {
    let mut site = Site::new();
    let names = ["../../x", "a \"b\"} 1\\", &"ü".repeat(127), "*.>"];
    let _targets = names.map(|name| Target::named(name).svc(&site.svc).register().unwrap());
    std::fs::remove_dir_all(site.svc.dir().join("svc249/registrations")).unwrap();
    assert_eq!(site.ids().len(), names.len());
    site.svcd().kill();
    site.start_svcd();
    for name in names {
        site.svc.wait_for(name, PATIENCE).unwrap();
        assert!(
            site.ids()
                .iter()
                .any(|row| row["name"] == name && row["id"] == 0 && row["elastic"] == true)
        );
        assert!(site.run("ids").succeeds().contains(name));
    }
    let page = site.run("metrics").succeeds();
    assert!(
        page.contains(r#"crossmem_target_up{id="0",nucid="0",target="a \"b\"} 1\\"} 1"#),
        "{page}"
    );
    assert_eq!(response(Client::options(0).svc(&site.svc).connect()), 148);
}

#[test]
fn a_dead_holders_name_is_free_and_a_live_ones_needs_force() {
    let site = Site::new();
    let mut echo = site.serve("echo models/small");
    for options in [target(&site), target(&site).member(true), target(&site).force(Force::Stale)] {
        let error = options.register().unwrap_err();
        assert!(matches!(error, Error::IdInUse { pid, .. } if pid == echo.pid()));
        assert!(error.to_string().contains(NAME));
    }
    echo.kill();
    let first = target(&site).register().unwrap();
    let _second = target(&site).force(Force::Yes).register().unwrap();
    assert!(matches!(first.receive_timeout(PATIENCE), Err(Error::ForcedOut)));
    assert_eq!(site.ids().len(), 1);
}

#[test]
fn a_name_that_is_not_there_lists_near_matches() {
    let site = Site::new();
    let _targets =
        [NAME, "camera"].map(|name| Target::named(name).svc(&site.svc).register().unwrap());
    let mut call = site.run("call model/smal --patience 0");
    call.end_input()
        .exits(1, &["response 148", "nothing was sent", "did you mean \"models/small\"?"]);
    assert_eq!(response(site.svc.wait_for("printer", BRIEFLY)), 148);
}

#[test]
fn a_busy_target_locks_nobody_out_when_svcd_restarts() {
    let mut site = Site::new();
    let busy = target(&site).register().unwrap();
    site.svcd().kill();
    site.start_svcd();
    client(&site).connect().unwrap().post(b"queued").unwrap();
    assert_eq!(*busy.receive_timeout(PATIENCE).unwrap(), *b"queued");
}

#[test]
fn a_target_that_keeps_a_new_svcd_waiting_is_named() {
    let mut site = Site::new();
    let (named, _numbered) = (site.serve("echo models/small"), site.target().register().unwrap());
    named.freeze();
    site.svcd().kill();
    site.start_svcd();
    let error = client(&site).patience(BRIEFLY).connect().unwrap_err().to_string();
    assert!(error.contains(&format!("process {} has the name", named.pid())), "{error}");
    let error = Client::options(ID).svc(&site.svc).connect().unwrap_err().to_string();
    assert!(
        error.contains(&format!("process {}, has not received", std::process::id())),
        "{error}"
    );
}

#[test]
fn the_monitor_works_by_name_with_no_daemon_started() {
    let site = Site::without_svcd();
    let mut nucleus = site.run("nucleus 1 --review Review/Hub");
    let mut hub = site.run("hub Review/Hub");
    nucleus.feed("CMD,FILE\nL3,12\n").end_input().succeeds();
    assert_eq!(site.json("report Review/Hub summary-by-file --format json")[0]["FILE"], 12);
    assert_eq!(site.json("oper Review/Hub DNC --json")["queued"], 0);
    assert!(
        site.run("metrics")
            .succeeds()
            .contains("hub_up{id=\"0\",nucid=\"0\",target=\"Review/Hub\"} 1")
    );
    assert!(site.run("oper Review/Hub ADAEND").succeeds().contains("Hub Review/Hub has ended"));
    hub.succeeds();
}
