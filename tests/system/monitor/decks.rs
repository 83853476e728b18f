//! `crossmem adarun`

use crate::fixture::Site;

#[test]
fn decks_start_a_hub_and_a_nucleus() {
    let site = Site::new();
    site.write("hub", "ADARUN PROG=ADAREV, REVIEW=7, NC=50,NAB=4,LOCAL=NO,CT=2\nADARUN LOGGING=YES,LOGRB=YES,LBP=80K");
    site.write("nucleus", "adarun prog=adanuc,db=5,nucid=2,review=7,revlogbmax=3\r\n");
    site.write("trace", "CMD,FB,RB\nL3,format,record\n");
    site.write("reports", "REPORT NAME=all,TYPE=DETAIL\nDISPLAY DBID,NUCID,FB,RB");
    let mut hub = site.serve("adarun hub --repository history");
    let entry = site.entry();
    assert_eq!(
        (entry.elements(), entry.buffers(), entry.is_local(), entry.timeout().as_secs()),
        (50, 4, false, 2)
    );
    site.run("adarun nucleus --input trace").exits(0, &["1 records sent"]);
    hub.terminate();
    hub.exits(0, &["no effect here: LBP"]);
    let logged =
        site.run("batch hub-7.clog --reports reports --report all --format csv").succeeds();
    assert_eq!(logged, "DBID,NUCID,FB,RB\n5,2,,rec\n");
    assert_eq!(super::total(&site.json("history view history summary-by-file --format json")), 1);
}

#[test]
fn check_starts_nothing_and_a_bad_deck_exits_with_2() {
    let site = Site::without_svcd();
    site.write("deck", "ADARUN PROG=ADANUC,REVIEW=LOCAL,NC=X'64'");
    let parameters = site.json("adarun deck --check");
    assert_eq!((&parameters["NC"], &parameters["REVIEW"]), (&100.into(), &"LOCAL".into()));
    site.write("utility", "ADARUN PROG=ADALOD");
    site.run("adarun utility").exits(2, &["starts nothing here"]);
    site.write("bad", "\nADARUN NAV=5");
    site.run("adarun bad --check").exits(2, &["bad: line 2, column 8", "did you mean NAB?"]);
}

#[test]
fn svc_and_idtname_select_another_table() {
    let site = Site::new();
    let mut svcd = site.run("svcd --svc 45 --idtname adatest1");
    site.write("deck", "ADARUN PROG=ADAREV,REVIEW=7,SVC=45,IDTNAME=ADATEST1");
    let mut hub = site.run("adarun deck");
    crate::fixture::until("the hub is active", || hub.log().contains("is active"));
    assert_eq!(site.json("ids --json --svc 45 --idtname ADATEST1")[0]["id"], 7);
    assert!(site.ids().is_empty());
    hub.terminate();
    svcd.terminate();
}

#[test]
fn the_manuals_decks_work() {
    let site = Site::new();
    site.write("hub", "ADARUN PROG=ADAREV,NC=500,LOGBMAX=4,UEX5=RAOSEXIT");
    site.write("nucleus", "ADARUN PROG=ADANUC,REVIEW=LOCA");
    assert_eq!(site.json("adarun hub --check")["NC"], 500);
    assert_eq!(site.json("adarun nucleus --check")["REVIEW"], "LOCAL");
    site.run("adarun hub").exits(2, &["--review 202"]);
    site.write("reports", "REPORT NAME=mine\nDISPLAY RB");
    let hub = site.serve("adarun hub --review 7 --reports reports");
    site.log("RB\nlonger\n");
    assert_eq!(site.json("report 7 mine --format json")[0]["RB"], "long");
    assert!(hub.log().contains("name exits") && !hub.log().contains("tune"), "{}", hub.log());
}
