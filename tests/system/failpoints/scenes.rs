//! What leads to a failpoint. The middle word of its name picks the scene.

use std::fs::File;
use std::time::Instant;

use nix::sys::signal::Signal;

use super::cast::Chore;
use super::stage::Party::{Bystander, Client, Svcd, Target};
use super::stage::{Case, Stage};
use crate::fixture::*;

pub fn play(case: Case) {
    let scene: fn(&mut Stage) = match case.scene() {
        "start" | "register" => Stage::until_struck,
        "attach" | "leave" => leave_and_attach,
        "send" | "receive" | "reply" | "collect" => traffic,
        "room" | "revoke" => compete_for_room,
        "large" => |stage| stage.run(Client, Chore::Large),
        "stream" if case.victim == Svcd => neglect_stream,
        "stream" => |stage| stage.run(Client, Chore::Stream),
        "ct" => outstay_ct,
        "trim" if case.victim == Client => wake_amid_trimming,
        "trim" => idle_until_trimmed,
        "handover" => kill_svcd,
        "exit" => terminate_svcd,
        "end" => stop_target,
        "death" => kill_target,
        "force" => oust_target,
        unknown => panic!("there is no scene {unknown:?}"),
    };
    let is_early = matches!(case.scene(), "start" | "register");
    let mut stage = Stage::new(case);
    if is_early {
        stage.light_fuse();
    }
    for party in [Svcd, Target, Bystander, Client] {
        stage.start(party);
        stage.finish(party);
    }
    stage.run(Bystander, Chore::Traffic);
    stage.run(Client, Chore::Traffic);
    if !is_early {
        stage.light_fuse();
    }
    // Whether a party sleeps, or still has its lease, is up to the scheduler.
    let started = Instant::now();
    while !stage.has_struck && started.elapsed() < PATIENCE {
        scene(&mut stage);
    }
    stage.check();
}

fn leave_and_attach(stage: &mut Stage) {
    stage.run(Client, Chore::Leave);
    stage.run(Client, Chore::Traffic);
}

fn traffic(stage: &mut Stage) {
    stage.begin(Bystander, Chore::Traffic);
    stage.run(Client, Chore::Traffic);
}

/// The client needs what the bystander caches and holds.
fn compete_for_room(stage: &mut Stage) {
    stage.run(Bystander, Chore::Traffic);
    if stage.case.victim == Svcd {
        return stage.until_struck();
    }
    stage.run(Bystander, Chore::Hold);
    stage.begin(Client, Chore::WholePool);
    stage.until("the client sleeps", |stage| stage.process(Client).every_thread_is('S'));
    stage.run(Bystander, Chore::Post);
    stage.finish(Client);
}

fn outstay_ct(stage: &mut Stage) {
    stage.run(Client, Chore::Hold);
    if stage.case.victim == Svcd {
        stage.until_struck();
    }
    until("CT has run out", || {
        let entries = stage.site.svc.targets().unwrap_or_default();
        entries.iter().any(|entry| entry.clients() == 2 && entry.elements_in_use() == 0)
    });
    stage.run(Client, Chore::Traffic);
}

fn neglect_stream(stage: &mut Stage) {
    stage.run(Client, Chore::Neglect);
    stage.until_struck();
}

fn idle_until_trimmed(stage: &mut Stage) {
    stage.run(Client, Chore::WholePool);
    stage.until_struck();
    until("the lanes are trimmed", || stage.process(Target).lane_bytes() <= 2 * 64 * 1024);
}

/// Only a client that finds svcd freeing its pages changes banks.
fn wake_amid_trimming(stage: &mut Stage) {
    let (mut svcd, fuse) = (crossmem("svcd"), stage.site.root().join("second-fuse"));
    svcd.env("CROSSMEM_FAILPOINT", format!("stop svcd.trim.punching {}", fuse.display()));
    stage.process(Svcd).kill();
    stage.cast(Svcd, svcd);
    // A new lane has too few pages to be trimmed.
    stage.run(Bystander, Chore::Leave);
    File::create(fuse).unwrap();
    stage.run(Client, Chore::WholePool);
    stage.until("svcd trims", |stage| stage.has_struck || stage.process(Svcd).every_thread_is('T'));
    stage.run(Client, Chore::Traffic);
    stage.process(Svcd).thaw();
}

fn kill_svcd(stage: &mut Stage) {
    stage.run(Client, Chore::Hold);
    stage.process(Svcd).kill();
    stage.start(Svcd);
    stage.until_struck();
}

fn terminate_svcd(stage: &mut Stage) {
    stage.run(Client, Chore::Hold);
    let old = stage.process(Svcd).pid();
    stage.process(Svcd).signal(Signal::SIGTERM);
    stage.until_struck();
    if stage.process(Svcd).pid() == old {
        stage.process(Svcd).succeeds();
        stage.start(Svcd);
    }
}

fn stop_target(stage: &mut Stage) {
    stage.run(Bystander, Chore::Hold);
    stage.run(Client, Chore::Post);
    let old = stage.process(Target).pid();
    stage.process(Target).go();
    stage.until_struck();
    if stage.process(Target).pid() == old {
        stage.process(Target).succeeds();
        stage.start(Target);
    }
}

fn kill_target(stage: &mut Stage) {
    stage.begin(Client, Chore::Traffic);
    stage.process(Target).kill();
    stage.start(Target);
    stage.until_struck();
}

fn oust_target(stage: &mut Stage) {
    stage.run(Bystander, Chore::Hold);
    stage.begin(Client, Chore::Traffic);
    let mut old = stage.start_target(true).unwrap();
    stage.until_struck();
    stage.finish(Target);
    old.succeeds();
}
