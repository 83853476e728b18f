//! What a faulty peer can send. Each function takes any bytes, and panics on a flaw.

use super::rig::{self, Ends, LIMIT, MAX_MESSAGE};
use crate::abi::{
    APART, Answer, CQE_BYTES, CQE_HEADER_BYTES, ELASTIC_HEADER_BYTES, Kind, MARK_BYTES, Message,
    Terms, stream,
};
use crate::lane::{Delivery, Head, Lane, Party};
use crate::quota::Pool;
use crate::sys::{AtomicU64, Ordering, Span};

/// A packet is refused, or else it is a message that can be passed on and laid out.
pub fn control_packet(packet: &[u8]) {
    let Ok(message) = Message::decode(packet) else { return };
    let again = Message::decode(&message.encode()).expect("what is encoded can be decoded");
    match &message {
        // Its text may have been cut short.
        Message::Denied(_) => {}
        _ => assert_eq!(again.encode(), message.encode()),
    }
    match message {
        Message::Denied(denial) => assert_printable(&denial.into_error(1).to_string()),
        Message::Attach { job, .. } => assert_printable(&job.text()),
        Message::Register(entry, _) | Message::Resume(entry) | Message::Attached(entry, _) => {
            assert_printable(&entry.job.text());
            if let Ok(geometry) = entry.geometry() {
                assert!(geometry.slots > entry.elements);
                assert!(geometry.lane_bytes() >= 4 * entry.max_message as usize);
            }
        }
        _ => {}
    }
}

fn assert_printable(text: &str) {
    assert!(!text.contains(char::is_control), "{text:?}");
}

/// Each 12 bytes are a step of a client that also scribbles, of its target or of svcd.
/// Neither of those may panic or touch a control word, and a bystander must not suffer.
/// An odd byte at the end makes the target elastic.
pub fn lane_history(history: &[u8]) {
    let is_elastic = history.len() % 2 == 1;
    let pool = rig::pool_of(is_elastic.then_some(rig::ELASTIC));
    let sizes = 1 + if is_elastic { rig::ELASTIC.max_message } else { MAX_MESSAGE };
    let (mut faulty, mut bystander) = (Ends::attach(&pool), Ends::attach(&pool));
    let mut held = Vec::new();
    for step in history.as_chunks::<12>().0 {
        let [action, which, low, high, value @ ..] = *step;
        let (index, value) =
            (usize::from(u16::from_le_bytes([low, high])), u64::from_le_bytes(value));
        match action % 8 {
            0 | 1 => {
                let post = if which % 4 == 0 { Kind::Batch } else { Kind::Post };
                let kind = if action % 8 == 0 { post } else { Kind::Call };
                let loan = faulty.try_loan(index % sizes);
                let terms = match which % 3 {
                    _ if !is_elastic || kind != Kind::Call => Terms::Reserved,
                    0 => Terms::Stream,
                    _ => Terms::UpTo(value as u32 >> 2),
                };
                let _ = loan.map(|loan| {
                    // SAFETY: it is a loan.
                    let bytes = unsafe { faulty.client.lane.request(&loan).write() };
                    let lengths = value.to_ne_bytes().into_iter().cycle();
                    bytes.iter_mut().rev().take(32).zip(lengths).for_each(|(to, from)| *to = from);
                    faulty.client.publish(&loan, kind, terms)
                });
            }
            2 => control_word(&faulty, &pool, which, index).store(value, Ordering::Relaxed),
            3 => {
                control_word(&faulty, &pool, which, index).fetch_xor(value, Ordering::Relaxed);
            }
            4 => match faulty.target.next() {
                Some((mut delivery, bytes)) => {
                    let mut singles = Vec::new();
                    let parts = faulty.target.gather(&mut delivery, which.into(), &mut singles);
                    assert!(parts.into_iter().flatten().map(Span::len).sum::<usize>() < sizes);
                    for bytes in singles.into_iter().chain(parts.into_iter().flatten()) {
                        payload_range(&faulty.target.lane, bytes);
                    }
                    held.push((delivery, bytes));
                }
                None if faulty.target.clear_head() == Head::Garbage => break,
                None => faulty.target.wake(),
            },
            5 if !held.is_empty() => finish(&mut faulty, held.remove(index % held.len()), value),
            6 if which % 2 == 0 => drop(faulty.svcd.trim(&pool)),
            6 => {
                let overdue = faulty.svcd.awaited(&pool);
                faulty.svcd.expire(&pool, overdue);
                faulty.svcd.unread_bytes();
                faulty.target.review(&pool);
                faulty.reclaim(&pool);
            }
            _ if faulty.svcd.is_garbled(&pool) => break,
            _ => drop(faulty.target.lane.hear(Party::Target)),
        }
    }
    while faulty.target.has_open_batch() {
        held.extend(faulty.target.next());
    }
    held.into_iter().for_each(|message| finish(&mut faulty, message, u64::MAX));
    assert!(faulty.target.holds_nothing());
    pool.close(faulty.target.lane.account);
    assert!(bystander.try_loan(sizes - 1).is_ok());
    assert_eq!(
        (0..100).take_while(|_| bystander.try_loan(0).is_ok()).count() as u32,
        LIMIT.elements - 1
    );
}

/// A word of the header, a mark, a word of a CQE or of a stream, or the client's charge.
fn control_word<'a>(ends: &'a Ends, pool: &'a Pool, which: u8, index: usize) -> &'a AtomicU64 {
    let Lane { region, geometry, account, .. } = &ends.client.lane;
    let slots = geometry.slots as usize;
    region.word(match which % 6 {
        0 => index * 8 % (3 * APART),
        4 => index * 8 % ELASTIC_HEADER_BYTES,
        5 if geometry.elastic.is_some() => {
            let words = [stream::PROGRESS, stream::SENT, stream::item(0)];
            geometry.streams(0) + index / 3 % slots * stream::BYTES + words[index % 3]
        }
        1 => geometry.marks + index * 8 % (slots * MARK_BYTES),
        2 => geometry.ring + index / 4 % slots * CQE_BYTES + index % 4 * 8,
        _ => return pool.charged_word(*account),
    })
}

fn finish(ends: &mut Ends, (delivery, bytes): (Delivery, Span), reply_len: u64) {
    let (lane, place) = (&ends.target.lane, &delivery.place);
    let request = payload_range(lane, bytes);
    if delivery.kind() == Kind::Post {
        return ends.target.release(delivery.receipt());
    }
    let len = reply_len.min(lane.geometry.reply_capacity(place) as u64) as usize;
    let reply = payload_range(lane, lane.reply(place, len));
    assert!(
        len == 0 || request.is_empty() || request.end <= reply.start || reply.end <= request.start
    );
    if ends.target.terms(place.slot) == Terms::Stream {
        let item = ends.target.loan_item(*place, reply_len as usize);
        item.into_iter().for_each(|(item, _)| ends.target.lane.stream(place.slot).send(item));
    } else if reply_len > len as u64 {
        drop(ends.target.loan_large_reply(*place, reply_len as usize));
    }
    ends.target.answer(delivery.receipt(), Answer::Reply(len as u32));
}

/// Where a payload lies in the lane, which must be clear of every control word.
fn payload_range(lane: &Lane, span: Span) -> std::ops::Range<usize> {
    // SAFETY: the lane is mapped, and the slice is gone before anything is written.
    let bytes = unsafe { span.read() };
    let start = (bytes.as_ptr() as usize).wrapping_sub(lane.region.word(0).as_ptr() as usize);
    let geometry = &lane.geometry;
    // A heap is a mapping of its own, with no control word.
    if geometry.elastic.is_some() && (start >= geometry.lane_bytes() || bytes.is_empty()) {
        return 0..0;
    }
    assert!(start >= geometry.ring && start + bytes.len() <= geometry.marks + geometry.bank_bytes);
    if start < geometry.ring + geometry.slots as usize * CQE_BYTES && !bytes.is_empty() {
        let within = (start - geometry.ring) % CQE_BYTES;
        assert!(within >= CQE_HEADER_BYTES && within + bytes.len() <= CQE_BYTES);
    }
    start..start + bytes.len()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Mostly small, as most words then stay plausible.
    fn sparse_byte() -> impl Strategy<Value = u8> {
        prop_oneof![2 => Just(0), 2 => 0..20_u8, 1 => any::<u8>()]
    }

    proptest! {
        #![proptest_config(super::super::seeded(300))]

        #[test]
        fn no_packet_does_harm(kind in 0..26_u8, body in any::<[u8; 32]>(), len in prop::sample::select(vec![0, 32, 52, size_of::<crate::abi::Entry>(), 496])) {
            let mut packet = Message::List.encode();
            packet[8] = kind;
            packet.extend(body.iter().cycle().take(len));
            control_packet(&packet);
        }

        #[test]
        fn no_garbage_in_a_lane_does_harm(history in prop::collection::vec(sparse_byte(), 0..1200)) {
            lane_history(&history);
        }
    }
}
