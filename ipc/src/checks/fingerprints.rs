//! What two processes must agree on never changes, and each addition to it is counted in
//! the greeting. Each area has fingerprints of its own, so that adding to one disturbs no other.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use zerocopy::IntoBytes;

use crate::abi::{
    Abilities, Answer, Area, BUFFER_BYTES, Bell, BellState, Block, CQE_BYTES, ClientRow, Denial,
    Details, Elastic, ElasticRow, Element, ElementState, Entry, Extent, FIRST_POSITION,
    FIRST_SEGMENT_UNITS, Failure, Force, GRANULE_BYTES, Geometry, Heap, INLINE_BYTES, Kind, Knocks,
    LOG_BYTES, LaneInfo, Lease, LeaseState, Life, Link, Mark, Message, MessageType, Name, Naming,
    Notice, Outcome, Party, Phase, Place, Progress, Quota, Rings, Roster, Tally, Terms, TopicRow,
    Trim, VERSION, Want, board, header, large_granules, ledger, log, record, seat, stream, verdict,
};
use crate::client::Client;
use crate::control::{Paths, Svc};
use crate::error::{Absence, Error};
use crate::handle::BatchLoan;
use crate::inspect::{IdTable, Rows, TABLE_BYTES};
use crate::sys::{Access, Listener, Region, has_input};
use crate::target::Target;

/// Gives samples of a part of the ABI, as bytes.
type Samples = fn() -> Vec<u8>;

/// For each area, what the first release had, and then each addition. Append; never edit.
const FINGERPRINTS: [(Area, &[(Samples, u64)]); 5] = [
    (
        Area::Lane,
        &[
            (lane, 0xa667_8118_4d1a_85be),
            (elastic_lane, 0x952a_e57b_beea_5818),
            (fault, 0xa7dd_6311_83fc_d511),
            (batches, 0x2860_d905_dea2_1003),
        ],
    ),
    (
        Area::Pool,
        &[
            (pool, 0x053c_036a_601c_b872),
            (memory_pool, 0x1761_717a_6701_1988),
            (roster, 0xcf48_8ff6_6ebd_4830),
            (knocks, 0xd4e3_9915_4b53_d7fc),
            (stated_type, 0x1720_88d5_b607_8805),
        ],
    ),
    (Area::Table, &[(table, 0xc1e1_3d8f_ac52_fbb4), (elastic_row, 0xc61c_e1f2_73a1_b06e)]),
    (
        Area::Messages,
        &[
            (first_messages, 0x8a34_6413_97c4_9e94),
            (greeting, 0x2f6e_b711_e29d_b805),
            (large_bytes, 0xabfe_17c7_0f51_ab66),
            (names, 0x53b0_0fed_882a_6a45),
            (topic_requests, 0xfc38_21c6_8047_1734),
            (types, 0x8568_26aa_6083_0036),
        ],
    ),
    (Area::Topic, &[(Vec::new, 0xcbf2_9ce4_8422_2325), (topic, 0xc7f4_da4f_6882_38e2)]),
];
/// The first kind of message that no fingerprint covers.
const NEXT_KIND: u32 = 44;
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
        elastic: zerocopy::transmute!([13_u16; 5]),
    }
}

const LIMITS: Elastic = Elastic { max_message: 3_000_000, memory_limit: 5 << 20 };

fn geometry(limits: Option<Elastic>) -> Geometry {
    let elastic = limits.map(ElasticRow::new).unwrap_or_default();
    Entry { elastic, ..entry() }.geometry().unwrap()
}

fn lane() -> Vec<u8> {
    use {BellState::*, Phase::*};
    let geometry = geometry(None);
    let mut offsets = vec![
        CQE_BYTES,
        INLINE_BYTES,
        GRANULE_BYTES,
        BUFFER_BYTES,
        FIRST_POSITION as usize,
        header::TARGET_BELL,
        header::NOTICE,
        header::CLIENT_BELL,
        header::WANT,
        header::TARGET_RINGS,
        header::CLIENT_RINGS,
        geometry.slots as usize,
        geometry.arena_granules as usize,
        geometry.lane_bytes(),
        geometry.bank(1),
        geometry.marks,
        geometry.ring,
    ];
    for len in [8, 150, 300] {
        let place = Place::new(3, len, 7, 5);
        offsets.extend([geometry.request(&place), geometry.reply_capacity(&place)]);
        offsets.extend([20, 160, 161].map(|len| geometry.reply(&place, len)));
    }
    let place = Place::new(3, 9, 7, 5);
    let answers = [Answer::Reply(3), Answer::TooLarge(3), Answer::Nothing, Answer::Failed(3)];
    let turn = Want::Turn { granules: 3, until: 5 };
    let words = [
        &[Kind::Post, Kind::Call].map(|kind| Link::new(5, 3, kind).0)[..],
        &[place.request, Outcome::open(5, Terms::Reserved).0, Rings(0).then(3).0],
        &answers.map(|answer| Outcome::answered(answer).0),
        &[verdict::NONE, verdict::PROPOSED, verdict::EXPIRED],
        &[Free, Loaned, Posted, Called, Held, Abandoned].map(|phase| Mark::new(phase, 3, 5).0),
        &[Trim::None, Trim::Proposed, Trim::Punching].map(|trim| Notice(0).with_trim(trim).0),
        &[Notice::ENDED, Notice(0).in_other_bank().0],
        &[Want::Nothing, Want::Room(3), turn, Want::Progress { until: 5 }].map(Want::to_word),
        &[Awake, Streaming, Napping, Asleep].map(|state| Bell::FIRST.then(state).0),
    ];
    [offsets.as_bytes(), words.concat().as_bytes()].concat()
}

fn pool() -> Vec<u8> {
    use {LeaseState::*, Life::*};
    let (geometry, quota) = (geometry(None), Quota { elements: 3, granules: 5 });
    let offsets = [
        board::STATE,
        board::CROWDED,
        board::ACCOUNTS,
        board::account(3),
        ledger::ATTENTION,
        ledger::lease(3),
        ledger::charged(100, 3),
        geometry.board_bytes(),
        geometry.ledger_bytes(),
    ];
    let words = [
        &[Tally(0).plus(quota).0][..],
        &[Cached, Revoking, Waiting, Refused]
            .map(|state| Lease::EMPTY.succeeded_by(state, quota).0),
        &[Active, Ending, Ended, Dead, ForcedOut].map(|life| life as u64),
    ];
    [offsets.as_bytes(), words.concat().as_bytes()].concat()
}

fn elastic_lane() -> Vec<u8> {
    let geometry = geometry(Some(LIMITS));
    let offsets = [
        geometry.lane_bytes(),
        geometry.file_bytes(),
        geometry.streams(1),
        geometry.heap(1, Heap::Replies),
        Heap::Requests.pins(),
        Heap::Replies.pins(),
        stream::PROGRESS,
        stream::SENT,
        stream::item(131),
    ];
    let wants = [None, Some(5)].map(|until| Want::Memory { granules: 3, until });
    let words = [
        &[Extent::new(3, 5).0, Mark::new(Phase::Called, large_granules(5000), 7).of_stream().0][..],
        &[Terms::UpTo(3), Terms::Stream].map(|terms| Outcome::open(5, terms).0),
        &[Answer::NoMemory(3), Answer::End].map(|answer| Outcome::answered(answer).0),
        &[Progress::WAITING, Progress::CANCELLED, Progress::EXPIRED],
        &[Progress::start(3).after_one_more().0, Failure::Stream as u64],
        &wants.map(Want::to_word),
    ];
    [offsets.as_bytes(), words.concat().as_bytes()].concat()
}

fn memory_pool() -> Vec<u8> {
    let geometry = geometry(Some(LIMITS));
    let limit = LIMITS.pool().granules as usize;
    [
        board::MEMORY_RELEASED,
        board::STREAM_WAITS,
        geometry.memory_ledger(),
        geometry.ledger_bytes(),
        limit,
    ]
    .as_bytes()
    .into()
}

fn elastic_row() -> Vec<u8> {
    ElasticRow::new(LIMITS).with_in_use(3 << 20).as_bytes().into()
}

fn large_bytes() -> Vec<u8> {
    ClientRow { large_bytes: 3, ..ClientRow::default() }.as_bytes().into()
}

fn fault() -> Vec<u8> {
    Outcome::answered(Answer::Fault(3)).0.as_bytes().into()
}

fn roster() -> Vec<u8> {
    [board::ROSTER as u64, board::COUNTS as u64, Roster::of([5, 9]).with_stalled(true).0]
        .as_bytes()
        .into()
}

fn batches() -> Vec<u8> {
    let mut batch = BatchLoan::new(vec![0; 64]);
    batch.push(3).unwrap().fill(1);
    batch.push(17).unwrap().fill(2);
    let (payload, len, _) = batch.close().unwrap();
    let words = [Link::new(5, 3, Kind::Batch).0, record::BATCH];
    [&payload[..len], words.as_bytes(), ElasticRow::FIXED.as_bytes()].concat()
}

fn knocks() -> Vec<u8> {
    [board::WATCHFUL as u64, ledger::KNOCKS as u64, Knocks::of(5000).0].as_bytes().into()
}

fn message_type() -> MessageType {
    MessageType::new(Some(&"t".repeat(64))).unwrap()
}

fn stated_type() -> Vec<u8> {
    [board::MESSAGE_TYPE.as_bytes(), message_type().as_bytes()].concat()
}

fn type_messages() -> [Message; 2] {
    let naming = Naming::new("name", true).unwrap();
    [
        Message::Denied(Denial::TypeMismatch("why".into())),
        Message::RegisterTyped(entry(), Force::Yes, naming, message_type()),
    ]
}

fn types() -> Vec<u8> {
    type_messages().iter().flat_map(Message::encode).collect()
}

fn name_messages() -> [Message; 8] {
    let naming = Naming::new("name", true).unwrap();
    [
        Message::RegisterNamed(entry(), Force::Yes, naming),
        Message::Find(naming),
        Message::Found,
        Message::AttachTo { token: 3, job: Name::new("job").unwrap(), relay: Some(true) },
        Message::ShowQueueOf(3),
        Message::ShowDetails,
        Message::Details,
        Message::GiveWay,
    ]
}

fn names() -> Vec<u8> {
    let naming = Naming::new("name", true).unwrap();
    let details = Details {
        token: 1,
        bytes: 2,
        failures: 3,
        oldest_ms: 4,
        is_stalled: 5,
        naming,
        message_type: message_type(),
    };
    name_messages()
        .iter()
        .flat_map(Message::encode)
        .chain(details.as_bytes().iter().copied())
        .collect()
}

fn party() -> Party {
    let job = Name::new("job").unwrap();
    Party {
        token: 1,
        age_ns: 2,
        pid: 3,
        uid: 4,
        flags: 5,
        retain: 6,
        entries: 7,
        max_seats: 8,
        job,
        message_type: message_type(),
    }
}

fn topic_messages() -> [Message; 9] {
    use Message::*;
    let join = Join(party(), Naming::new("name", false).unwrap());
    [join, Joined, Seat(party()), Feed(party()), Taken, Missed(3), Overdue(5), ShowTopics, Topics]
}

fn topic_requests() -> Vec<u8> {
    let (naming, party) = (Naming::new("name", false).unwrap(), party());
    let row = TopicRow { naming, party, messages: 1, bytes: 2, memory: 3, lag: 4, missed: 5 };
    let flags = [Party::PUBLISHES, Party::LOSSLESS, Party::LATEST, Party::LOCAL, Party::RELAY];
    let messages = Vec::from_iter(topic_messages().iter().flat_map(Message::encode));
    [&messages, row.as_bytes(), flags.as_bytes()].concat()
}

fn topic() -> Vec<u8> {
    use log::*;
    let header =
        [ENDED, STREAMING, WANTED, CPU, OLDEST, OPENED, HORIZON, SEATS_SENT, PUBLISHED, BYTES];
    let seat = [
        seat::BYTES,
        seat::CURSOR,
        seat::MISSED,
        seat::BELL,
        seat::PINS_USED,
        seat::PINS,
        seat::PIN_BYTES,
    ];
    let (block, segment) = (Block::new(3, 5), FIRST_SEGMENT_UNITS as usize);
    let sizes =
        [DIRECTORY, ENTRY_BYTES, LOG_BYTES, segment, block.range().start, block.range().end];
    let words = [block.0, seat::HAS_LEFT, record::END, record::places(3, 5)];
    [header.as_bytes(), seat.as_bytes(), sizes.as_bytes(), words.as_bytes()].concat()
}

fn table() -> Vec<u8> {
    let mut bytes = TABLE_BYTES.as_bytes().to_vec();
    table_file().read_to_end(&mut bytes).unwrap();
    bytes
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
fn vocabulary(kinds: Range<u32>) -> Vec<u8> {
    let understood = |kind: u32, value: u32| {
        (0..=size_of::<Entry>()).any(|len| {
            let header = [&Message::List.encode()[..8], [kind, value].as_bytes()].concat();
            Message::decode(&[header, vec![0; len]].concat()).is_ok()
        })
    };
    kinds.flat_map(|kind| (0..8).map(move |value| understood(kind, value).into())).collect()
}

fn table_file() -> File {
    let file = tempfile::tempfile().unwrap();
    file.set_len(Rows::bytes(2) as u64).unwrap();
    let table = Rows::new(Region::map(&file, Rows::bytes(2), Access::ReadWrite).unwrap(), 2);
    table.sign();
    table.write(1, &zerocopy::transmute!(entry()));
    file
}

fn first_messages() -> Vec<u8> {
    let mut bytes = vocabulary(0..24);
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
        reserved: [6; 12],
        large_bytes: u64::from_ne_bytes([6; 8]),
    };
    bytes.extend(client.as_bytes());
    bytes
}

fn greeting() -> Vec<u8> {
    [vocabulary(24..25), Message::Greeting(Abilities(0x4321)).encode()].concat()
}

#[test]
#[cfg(target_endian = "little")]
fn no_area_has_changed() {
    // FNV-1a: unlike std's hashers, it is the same in every release.
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let mut changes = Vec::new();
    for (area, parts) in FINGERPRINTS {
        for (part, (samples, known)) in parts.iter().enumerate() {
            let now = samples().into_iter().fold(0xcbf2_9ce4_8422_2325, step);
            changes.extend(
                (now != *known).then(|| format!("part {part} of {area:?} is now {now:#x}")),
            );
        }
    }
    assert!(changes.is_empty(), "released peers rely on these: {changes:#?}");
}

#[test]
fn the_greeting_counts_every_addition() {
    for (area, parts) in FINGERPRINTS {
        assert_eq!(Abilities::OURS.additions(area) as usize, parts.len() - 1, "{area:?}");
    }
    assert!(!vocabulary(NEXT_KIND..64).contains(&1), "a new message needs a fingerprint");
}

#[test]
fn every_message_decodes_to_itself() {
    for message in messages()
        .into_iter()
        .chain([Message::Greeting(Abilities::OURS)])
        .chain(name_messages())
        .chain(topic_messages())
        .chain(type_messages())
    {
        let decoded = Message::decode(&message.encode()).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{message:?}"));
    }
}

#[track_caller]
fn assert_names_both_versions(error: Error) {
    assert!(matches!(error, Error::Version { ours: VERSION, theirs: OTHER_VERSION }));
    for version in [VERSION, OTHER_VERSION] {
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
