//! All three ends of a lane in one thread, over real shared memory.

use crate::protocol::admission::Manner;
use crate::protocol::consumer::Consumer;
use crate::protocol::lane::Lane;
use crate::protocol::layout::{GRANULE_BYTES, Geometry};
use crate::protocol::overseer::Overseer;
use crate::protocol::pool::Pool;
use crate::protocol::producer::{Producer, Refusal};
use crate::protocol::quota::{Quota, Tally};
use crate::protocol::words::Place;
use crate::sys::region::{Access, create_sealed};
use crate::sys::{Region, Wire};

pub const LIMIT: Quota = Quota { elements: 20, granules: 64 };
pub const MAX_MESSAGE: usize = LIMIT.granules as usize * GRANULE_BYTES;
pub const ACCOUNTS: u32 = 3;

fn region(len: usize) -> Region {
    Region::map_sealed(&create_sealed("trial", len).unwrap(), len, Access::ReadWrite).unwrap()
}

pub fn pool() -> Pool {
    let geometry = Geometry::new(LIMIT, MAX_MESSAGE, ACCOUNTS);
    Pool::new(region(geometry.board_bytes()), region(geometry.ledger_bytes()), geometry)
}

pub struct Ends {
    pub client: Producer,
    pub target: Consumer,
    pub svcd: Overseer,
}

impl Ends {
    pub fn attach(pool: &Pool) -> Self {
        let (account, memory) = (pool.accounts(), region(pool.geometry.lane_bytes()));
        let lane = |wire| Lane::new(memory.clone(), wire, pool.geometry, account);
        let (clients_end, targets_end) = Wire::pair().unwrap();
        let svcd = Overseer { lane: lane(Wire(targets_end.0.try_clone().unwrap())) };
        // Every count wraps within the first few messages.
        pool.open(account, Tally(u64::MAX - 3 - (9 << 20)));
        let mut target = Consumer::new(lane(targets_end), pool);
        target.wake();
        Self { client: Producer::new(lane(clients_end), pool.clone()), target, svcd }
    }

    pub fn try_loan(&mut self, len: usize) -> Result<Place, Refusal> {
        let cost = Quota::for_message(len);
        self.client
            .loan_quickly(len, cost)
            .map_or_else(|| self.client.loan(len, cost, Manner::Try), Ok)
    }

    /// What svcd does about a quiet client.
    pub fn reclaim(&mut self, pool: &Pool) {
        pool.revoke_one(self.svcd.lane.account);
        self.svcd.restate(pool, true);
    }
}
