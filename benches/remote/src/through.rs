//! An ordinary client and target, with every option at its default but LOCAL.

use anyhow::{Result, ensure};
use crossmem::{Client, Svc, Target};
use crossmem_harness::payload;
use crossmem_svcd::server::installation::wait_for;

use crate::{CALL_BYTES, POST_BYTES, POSTS_PER_ROUND};

pub fn serve(svc: &Svc, id: u16) -> Result<()> {
    let target = Target::options(id).svc(svc).local(false).register()?;
    println!();
    let mut posts = 0;
    loop {
        let request = target.receive()?;
        let value = payload::read(&request);
        if request.is_call() {
            request.reply_with(CALL_BYTES, |_, reply| payload::write(reply, value))?;
        } else {
            ensure!(value == posts % POSTS_PER_ROUND, "a post is lost or repeated");
            posts += 1;
        }
    }
}

pub struct Sender(Client);

impl Sender {
    pub fn connect(svc: &Svc, id: u16) -> Result<Self> {
        wait_for("the target", || Ok(Client::options(id).svc(svc).connect().ok().map(Self)))
    }

    pub fn call(&self, value: u64) -> Result<()> {
        let mut loan = self.0.loan(CALL_BYTES)?;
        payload::write(&mut loan, value);
        ensure!(payload::read(&loan.call()?.wait()?) == value, "a reply does not match");
        Ok(())
    }

    /// Returns once the target has processed them.
    pub fn post(&self, count: u64) -> Result<()> {
        for value in 0..count {
            let mut loan = self.0.loan(POST_BYTES)?;
            payload::write(&mut loan, value);
            loan.post()?;
        }
        Ok(self.0.flush()?)
    }
}
