//! All three ends of a lane in one thread, over real shared memory.

use std::sync::Arc;

use crate::abi::{Elastic, GRANULE_BYTES, Geometry, Place, Quota, Tally};
use crate::error::Result;
use crate::lane::{Consumer, Lane, Overseer, Producer, Refusal};
use crate::quota::{Pool, Priority};
use crate::sys::{Access, Fd, Wire, create_sealed, duplicate};

pub const LIMIT: Quota = Quota { elements: 20, granules: 64 };
pub const MAX_MESSAGE: usize = LIMIT.granules as usize * GRANULE_BYTES;
pub const ELASTIC: Elastic = Elastic { max_message: 60_000, memory_limit: 1 << 17 };
pub const ACCOUNTS: u32 = 3;

fn memory(len: usize) -> Fd {
    create_sealed("check", len).unwrap()
}

pub fn pool() -> Pool {
    pool_of(None)
}

pub fn pool_of(elastic: Option<Elastic>) -> Pool {
    let geometry =
        Geometry { elastic, takes_batches: true, ..Geometry::new(LIMIT, MAX_MESSAGE, ACCOUNTS) };
    let [board, ledger] = [geometry.board_bytes(), geometry.ledger_bytes()].map(memory);
    Pool::map(&board, Access::ReadWrite, &ledger, geometry).unwrap()
}

pub struct Ends {
    pub client: Producer,
    pub target: Consumer,
    pub svcd: Overseer,
}

impl Ends {
    pub fn attach(pool: &Pool) -> Self {
        let (account, memory) = (pool.accounts(), Arc::new(memory(pool.geometry.file_bytes())));
        let lane = |wire| Lane::map(&memory, Arc::new(wire), pool.geometry, account).unwrap();
        let (clients_end, targets_end) = Wire::pair().unwrap();
        let svcd = Overseer {
            lane: lane(Wire(duplicate(&targets_end).unwrap())),
            memory: Arc::clone(&memory),
        };
        // Every count wraps within the first few messages.
        pool.open(account, Tally(u64::MAX - 3 - (9 << 20)));
        let mut target = Consumer::new(lane(targets_end), pool);
        target.wake();
        Self { client: Producer::new(lane(clients_end), pool.clone()), target, svcd }
    }

    pub fn try_loan(&mut self, len: usize) -> Result<Place, Refusal> {
        (len <= MAX_MESSAGE)
            .then(|| self.client.loan_quickly(len, Quota::for_message(len)))
            .flatten()
            .map_or_else(|| self.client.loan(len, len, Priority::Try), Ok)
    }

    /// What svcd does about a quiet client.
    pub fn reclaim(&mut self, pool: &Pool) {
        pool.revoke_one(self.svcd.lane.account);
        for pool in [pool].into_iter().chain(&pool.memory()) {
            self.svcd.recount(pool, true);
        }
    }
}
