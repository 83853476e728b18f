//! A local connection for each remote one, so that a target can tell its callers apart.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use crossmem::{ClientOptions, Error, Result, remote, shared};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::wire::{self, Caller};

/// For a caller whose end was not heard of, as when its gateway was killed.
pub const IDLE_LIMIT: Duration = Duration::from_secs(600);

/// The link, and the connection there.
pub type Origin = (u64, u64);

struct Slot {
    client: Rc<OnceCell<shared::Client>>,
    used: Instant,
}

pub struct Clients {
    options: ClientOptions,
    allow_operators: bool,
    slots: RefCell<HashMap<Origin, Slot>>,
}

impl Clients {
    pub fn new(options: ClientOptions, allow_operators: bool) -> Self {
        Self { options, allow_operators, slots: RefCell::default() }
    }

    pub async fn get(&self, link: u64, caller: &Caller) -> Result<shared::Client> {
        let client = {
            let (mut slots, used) = (self.slots.borrow_mut(), Instant::now());
            let slot = slots.entry((link, caller.connection));
            let slot = slot.or_insert_with(|| Slot { client: Rc::default(), used });
            slot.used = used;
            Rc::clone(&slot.client)
        };
        let connect = async || {
            let options = self.options.clone().job(wire::job_name(&caller.job));
            // svcd then refuses any target with LOCAL=YES, whatever was announced.
            let options = remote::relaying(options, self.allow_operators && caller.may_operate);
            let connected = spawn_blocking(move || options.connect()?.share()).await;
            connected.unwrap_or_else(|error| Err(Error::Invalid(error.to_string())))
        };
        client.get_or_try_init(connect).await.cloned()
    }

    pub fn forget(&self, origin: Origin) {
        self.slots.borrow_mut().remove(&origin);
    }

    pub fn forget_idle(&self) {
        self.slots.borrow_mut().retain(|_, slot| slot.used.elapsed() < IDLE_LIMIT);
    }
}
