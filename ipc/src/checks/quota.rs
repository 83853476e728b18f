//! The accounts against a model: a plain list of the elements that are in use.

use proptest::prelude::*;
use proptest::sample::Index;

use super::rig::{self, ACCOUNTS, Ends, LIMIT, MAX_MESSAGE};
use crate::abi::{Answer, Kind, Place, Quota, Terms};
use crate::lane::{Delivery, Refusal};
use crate::quota::Pool;

#[derive(Clone, Debug)]
enum Step {
    Loan(usize, usize),
    /// Enough posts in a row for the client to take a lease.
    Stream(usize, usize),
    /// Moves an element on, sending a loan as this kind.
    Advance(Index, Kind),
    Cancel(Index),
    Expire(Index),
    Reclaim(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let client = || 0..ACCOUNTS as usize;
    let len = || prop_oneof![6 => 0..=170_usize, 3 => 161..1000_usize, 1 => 0..=MAX_MESSAGE];
    let kind = prop_oneof![Just(Kind::Post), Just(Kind::Call)];
    prop_oneof![
        10 => (client(), len()).prop_map(|(client, len)| Step::Loan(client, len)),
        1 => (client(), len()).prop_map(|(client, len)| Step::Stream(client, len)),
        16 => (any::<Index>(), kind).prop_map(|(index, kind)| Step::Advance(index, kind)),
        2 => any::<Index>().prop_map(Step::Cancel),
        1 => any::<Index>().prop_map(Step::Expire),
        1 => client().prop_map(Step::Reclaim),
    ]
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    Loaned,
    Taken(Delivery),
    Answered,
    Expired,
}

#[derive(Clone, Copy, Debug)]
struct Element {
    client: usize,
    place: Place,
    stage: Stage,
}

struct World {
    pool: Pool,
    lanes: Vec<Ends>,
    elements: Vec<Element>,
}

impl World {
    fn used(&self) -> Quota {
        let counted = self.elements.iter().filter(|e| !matches!(e.stage, Stage::Expired));
        counted.fold(Quota::NONE, |sum, element| sum.plus(element.place.cost()))
    }

    fn loan(&mut self, client: usize, len: usize) -> bool {
        let shortage = self.used().plus(Quota::for_message(len)).shortage(LIMIT);
        match self.lanes[client].try_loan(len) {
            Ok(place) => {
                assert_eq!(shortage, None, "admitted beyond the pool");
                let granules =
                    |place: Place| place.first_granule()..place.first_granule() + place.granules;
                for other in self.elements.iter().filter(|other| other.client == client) {
                    let (new, old) = (granules(place), granules(other.place));
                    assert_ne!(place.slot, other.place.slot, "a slot in use was loaned");
                    assert!(
                        new.start.max(old.start) >= new.end.min(old.end),
                        "{new:?} overlaps {old:?}"
                    );
                }
                self.elements.push(Element { client, place, stage: Stage::Loaned });
                return true;
            }
            Err(Refusal::Pool(refused)) => assert_eq!(Some(refused), shortage),
            // Its own messages can leave its memory in pieces.
            Err(Refusal::Lane(_)) => assert!(self.elements.iter().any(|e| e.client == client)),
            Err(other) => panic!("refused with {other:?}"),
        }
        // A place in line would hold others back, which the model leaves out.
        self.pool.forget_refusals();
        false
    }

    fn advance(&mut self, index: usize, kind: Kind) {
        let Element { client, place, stage } = self.elements[index];
        let lane = &mut self.lanes[client];
        let next = match stage {
            Stage::Loaned => {
                lane.client.publish(&place, kind, Terms::Reserved).unwrap();
                Some(Stage::Taken(lane.target.next().expect("a sent message arrives").0))
            }
            Stage::Taken(call) if call.kind() == Kind::Call => {
                lane.target.answer(call.receipt(), Answer::Reply(0));
                Some(Stage::Answered)
            }
            Stage::Taken(post) => {
                lane.target.release(post.receipt());
                None
            }
            Stage::Answered | Stage::Expired => return self.cancel(index),
        };
        match next {
            Some(stage) => self.elements[index].stage = stage,
            None => drop(self.elements.remove(index)),
        }
    }

    fn cancel(&mut self, index: usize) {
        let Element { client, place, stage } = self.elements[index];
        if !matches!(stage, Stage::Taken(_)) {
            let released = self.lanes[client].client.release(place.slot);
            assert_eq!(released.is_err(), matches!(stage, Stage::Expired));
            self.elements.remove(index);
        }
    }

    fn expire(&mut self, index: usize) {
        let Element { client, place, stage } = self.elements[index];
        let svcd = &mut self.lanes[client].svcd;
        let mut overdue = svcd.awaited(&self.pool);
        overdue.retain(|awaited| awaited.slot == place.slot);
        let expired = !svcd.expire(&self.pool, overdue).is_empty();
        assert_eq!(expired, matches!(stage, Stage::Loaned | Stage::Answered));
        if expired {
            self.elements[index].stage = Stage::Expired;
        }
    }

    fn take(&mut self, step: Step) {
        let count = self.elements.len();
        match step {
            Step::Loan(client, len) => drop(self.loan(client, len)),
            Step::Stream(client, len) => {
                for _ in 0..20 {
                    if self.loan(client, len) {
                        (0..2).for_each(|_| self.advance(count, Kind::Post));
                    }
                }
            }
            Step::Reclaim(client) => self.lanes[client].reclaim(&self.pool),
            _ if count == 0 => {}
            Step::Advance(any, kind) => self.advance(any.index(count), kind),
            Step::Cancel(any) => self.cancel(any.index(count)),
            Step::Expire(any) => self.expire(any.index(count)),
        }
        // Until a client hears of an expiry, it is for svcd to correct its account.
        for element in self.elements.iter().filter(|e| matches!(e.stage, Stage::Expired)) {
            self.lanes[element.client].reclaim(&self.pool);
        }
    }
}

proptest! {
    #![proptest_config(super::seeded(150))]

    #[test]
    fn a_loan_is_refused_exactly_when_the_pool_is_short(steps in prop::collection::vec(step(), 0..400)) {
        let pool = rig::pool();
        let lanes = (0..ACCOUNTS).map(|_| Ends::attach(&pool)).collect();
        let mut world = World { pool, lanes, elements: Vec::new() };
        for step in steps {
            world.take(step);
            prop_assert_eq!(world.pool.totals(None).used, world.used());
            prop_assert!(!world.lanes.iter_mut().any(|lane| lane.svcd.is_garbled(&world.pool)));
        }
    }
}
