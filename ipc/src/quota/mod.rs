//! NC and NAB: who may have how much of a target's pool.

mod account;
mod pool;
mod turn;

pub use account::*;
pub use pool::Pool;
pub use turn::TimedTurn;
