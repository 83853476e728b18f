//! What two processes must agree on cannot change without a new `LAYOUT_VERSION`, and
//! peers of different versions say so.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use zerocopy::IntoBytes;

use crate::control::{ClientRow, Denial, LaneInfo, Message};
use crate::entry::{Entry, Name};
use crate::id_table::{IdTable, TABLE_BYTES};
use crate::protocol::layout::{self, LAYOUT_VERSION, board, lane, ledger};
use crate::protocol::quota::{Quota, Tally};
use crate::protocol::table::Table;
use crate::protocol::words::*;
use crate::svc::Paths;
use crate::sys::poller::has_input;
use crate::sys::region::{Access, Region};
use crate::sys::socket::Listener;
use crate::{Absence, Client, Element, ElementState, Error, Force, Svc, Target};

/// The fingerprint of each version, from 1 on. Append to this; never edit it.
const FINGERPRINTS: &[u64] = &[0x7b5c_40b0_8133_4ab1];
const OTHER_VERSION: u32 = 9999;

/// Every field has a value of its own, so that moving one shows.
fn entry() -> Entry {
    Entry {
        token: 1,
        timeout_ns: 2_000_000_000,
        timeouts: 3,
        messages: 15,
        pid: 4,
        uid: 5,
        elements: 200,
        buffers: 16,
        max_message: 60_000,
        max_clients: 100,
        elements_in_use: 6,
        buffers_in_use: 7,
        clients: 8,
        top_client: 14,
        peak_elements: 16,
        peak_buffers: 17,
        id: 9,
        nucid: 10,
        stale: 11,
        local: 12,
        job: Name::new("job").unwrap(),
        kind: [18; 8],
        node: Name::new("node").unwrap(),
        reserved: [13; 5],
    }
}

fn offsets() -> Vec<usize> {
    let geometry = entry().geometry().unwrap();
    let mut offsets = vec![
        layout::CQE_BYTES,
        layout::INLINE_BYTES,
        layout::GRANULE_BYTES,
        layout::BUFFER_BYTES,
        layout::FIRST_POSITION as usize,
        lane::TARGET_BELL,
        lane::NOTICE,
        lane::CLIENT_BELL,
        lane::WANT,
        lane::TARGET_RINGS,
        lane::CLIENT_RINGS,
        board::STATE,
        board::CROWDED,
        board::ACCOUNTS,
        board::account(3),
        ledger::ATTENTION,
        ledger::lease(3),
        ledger::charged(100, 3),
        geometry.slots as usize,
        geometry.arena_granules as usize,
        geometry.board_bytes(),
        geometry.ledger_bytes(),
        geometry.lane_bytes(),
        geometry.bank(1),
        geometry.marks,
        geometry.ring,
        TABLE_BYTES,
    ];
    for len in [8, 150, 300] {
        let place = Place::new(3, len, 7, 5);
        offsets.extend([geometry.request(&place), geometry.reply_capacity(&place)]);
        offsets.extend([20, 160, 161].map(|len| geometry.reply(&place, len)));
    }
    offsets
}

fn words() -> Vec<u64> {
    use {Life::*, Phase::*, Posture::*, Tenure::*};
    let quota = Quota { elements: 3, granules: 5 };
    let place = Place::new(3, 9, 7, 5);
    let answers = [Answer::Reply(3), Answer::TooLarge(3), Answer::Nothing, Answer::Failed(3)];
    let turn = Want::Turn { granules: 3, until: 5 };
    [
        &[Kind::Post, Kind::Call].map(|kind| Link::new(5, 3, kind).0)[..],
        &[place.request, Outcome::open(5).0, Tally(0).plus(quota).0, Rings(0).then(3).0],
        &answers.map(|answer| Outcome::answered(answer).0),
        &[verdict::NONE, verdict::PROPOSED, verdict::EXPIRED],
        &[Free, Loaned, Posted, Called, Held, Abandoned].map(|phase| Mark::new(phase, 3, 5).0),
        &[Trim::None, Trim::Proposed, Trim::Punching].map(|trim| Notice(0).with_trim(trim).0),
        &[Notice::ENDED, Notice(0).in_other_bank().0],
        &[Cached, Revoking, Waiting, Refused].map(|t| Lease::EMPTY.succeeded_by(t, quota).0),
        &[Want::Nothing, Want::Room(3), turn, Want::Progress { until: 5 }].map(Want::to_word),
        &[Active, Ending, Ended, Dead, ForcedOut].map(|life| life as u64),
        &[Awake, Streaming, Napping, Asleep].map(|posture| Bell::FIRST.then(posture).0),
    ]
    .concat()
}

fn messages() -> Vec<Message> {
    let job = Name::new("job").unwrap();
    let mut messages = vec![
        Message::Registered(entry()),
        Message::Attach { id: 3, nucid: Some(5), job, relay: None },
        Message::Attach { id: 3, nucid: Some(5), job, relay: Some(false) },
        Message::Attach { id: 3, nucid: None, job, relay: Some(true) },
        Message::Attached(entry(), 3),
        Message::List,
        Message::Table,
        Message::Lane(LaneInfo {
            account: 1,
            pid: 2,
            uid: 3,
            gid: 4,
            may_operate: 5,
            is_remote: 6,
            job,
        }),
        Message::Adopted,
        Message::Resume(entry()),
        Message::Resumed,
        Message::ForcedOut,
        Message::Nudge(3),
        Message::ShowQueue(3, Some(5)),
        Message::Queue,
        Message::TakeCensus,
        Message::Census,
        Message::Denied(Denial::NotPermitted("why".into())),
        Message::Denied(Denial::Failed("why".into())),
    ];
    messages.extend([Force::No, Force::Stale, Force::Yes].map(|f| Message::Register(entry(), f)));
    messages.extend([false, true].map(|stale| Message::Denied(Denial::InUse { pid: 3, stale })));
    let absences = [Absence::NotRegistered, Absence::Ending, Absence::Gone];
    messages.extend(absences.map(|cause| Message::Denied(Denial::Absent(cause))));
    messages
}

/// Which kinds and values of message are understood, so that adding one shows.
fn vocabulary() -> Vec<u8> {
    let understood = |kind: u32, value: u32| {
        (0..=size_of::<Entry>()).any(|len| {
            let header = [&Message::List.encode()[..8], [kind, value].as_bytes()].concat();
            Message::decode(&[header, vec![0; len]].concat()).is_ok()
        })
    };
    (0..64).flat_map(|kind| (0..8).map(move |value| understood(kind, value).into())).collect()
}

fn table_file() -> File {
    let file = tempfile::tempfile().unwrap();
    file.set_len(Table::bytes(2) as u64).unwrap();
    let table = Table::new(Region::map(&file, Table::bytes(2), Access::ReadWrite).unwrap(), 2);
    table.sign();
    table.write(1, &zerocopy::transmute!(entry()));
    file
}

#[test]
#[cfg(target_endian = "little")]
fn the_layout_has_not_changed_without_a_new_version() {
    let mut bytes = [offsets().as_bytes(), words().as_bytes(), &vocabulary()].concat();
    bytes.extend(messages().iter().flat_map(Message::encode));
    bytes.extend(
        Element { sequence: 1, state: ElementState::Called as u32, client: LaneInfo::default() }
            .as_bytes(),
    );
    let client = ClientRow {
        target: 1,
        messages: 2,
        timeouts: 3,
        elements_in_use: 4,
        bytes_in_use: 5,
        lane: LaneInfo::default(),
        reserved: [6; 20],
    };
    bytes.extend(client.as_bytes());
    table_file().read_to_end(&mut bytes).unwrap();
    // FNV-1a: unlike std's hashers, it is the same in every release.
    let fingerprint = bytes.iter().fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    assert!(
        FINGERPRINTS.len() == LAYOUT_VERSION as usize && FINGERPRINTS.last() == Some(&fingerprint),
        "the layout has changed: raise LAYOUT_VERSION, then append its fingerprint, now {fingerprint:#x}"
    );
}

#[test]
fn every_message_decodes_to_itself() {
    for message in messages() {
        let decoded = Message::decode(&message.encode()).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{message:?}"));
    }
}

#[track_caller]
fn assert_names_both_versions(error: Error) {
    assert!(matches!(error, Error::Version { ours: LAYOUT_VERSION, theirs: OTHER_VERSION }));
    for version in [LAYOUT_VERSION, OTHER_VERSION] {
        assert!(error.to_string().contains(&format!("version {version}")), "{error}");
    }
}

#[test]
fn a_table_of_another_version_names_both() {
    let file = table_file();
    assert!(IdTable::map(&file, Access::Read).unwrap_err().to_string().contains("truncated"));
    file.write_all_at((u64::from(OTHER_VERSION) << 32 | 0x4449_4d58).as_bytes(), 0).unwrap();
    assert_names_both_versions(IdTable::map(&file, Access::Read).unwrap_err());
}

#[test]
fn a_svcd_of_another_version_names_both() {
    let dir = tempfile::tempdir().unwrap();
    let svc = Svc::new(dir.path());
    let paths = Paths::of(&svc).unwrap();
    std::fs::create_dir_all(paths.targets()).unwrap();
    let listener = Listener::bind(&paths.socket()).unwrap();
    let mut answer = Message::Table.encode();
    answer[4..8].copy_from_slice(OTHER_VERSION.as_bytes());
    std::thread::spawn(move || {
        for _ in 0..3 {
            assert!(has_input(&listener, Duration::from_secs(20)));
            listener.accept().unwrap().unwrap().send_bytes(&answer, &[]).unwrap();
        }
    });
    assert_names_both_versions(svc.targets().unwrap_err());
    assert_names_both_versions(Client::options(7).svc(&svc).connect().unwrap_err());
    assert_names_both_versions(Target::options(7).svc(&svc).register().unwrap_err());
}
