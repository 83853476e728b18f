//! crossmem through its public API, with svcd running and CT at its default.

use std::sync::mpsc;

use anyhow::{Result, bail};
use crossmem::{Address, Client, ClientOptions, Size, Stopper, Target, Wait};

use super::batches::{Batching, Gathering};
use super::typed::{Orders, Readings};
use super::{tasks, topics};
use crate::payload;
use crate::round::END;
use crate::transport::{Receiver, Sender, Setup, Transport, Variation, WaitMode};

pub const CROSSMEM: &str = "crossmem";

pub struct Crossmem;

impl Transport for Crossmem {
    fn name(&self) -> &'static str {
        CROSSMEM
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        if setup.variation.audience().is_some() {
            return topics::receiver(setup);
        }
        let address = address(setup);
        let options = Target::at(&address)
            .elements(setup.nc)
            .buffers(setup.nab)
            .elastic(setup.variation == Variation::Elastic || address.name().is_some())
            .wait(wait(setup));
        match setup.variation {
            Variation::Typed => return Ok(Box::new(options.register_typed::<Orders>()?)),
            Variation::Plain => return Ok(Box::new(options.register_typed::<Readings>()?)),
            _ => {}
        }
        let serving = |target| Serving { target, touched: touched(setup) };
        if let Variation::Members(count) = setup.variation {
            let options = options.member(true);
            let members = (0..count).map(|_| options.register().map(serving));
            return Ok(Box::new(Pool::Idle(members.collect::<Result<_, _>>()?)));
        }
        let target = options.register()?;
        if let Variation::Tasks(_) | Variation::Crowd(_) = setup.variation {
            return tasks::crossmem_receiver(target);
        }
        if let Variation::Batches(_) = setup.variation {
            return Ok(Box::new(Gathering(target)));
        }
        Ok(Box::new(serving(target)))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        if setup.variation.audience().is_some() {
            return topics::sender(setup);
        }
        let options = Client::at(&address(setup)).wait(wait(setup));
        match setup.variation {
            Variation::Typed => return Ok(Box::new(options.connect_typed::<Orders>()?)),
            Variation::Plain => return Ok(Box::new(options.connect_typed::<Readings>()?)),
            _ => {}
        }
        let sending = Sending {
            client: options.connect()?,
            size: setup.size,
            touched: touched(setup),
            idle: Vec::new(),
            idle_wanted: 0,
            options,
        };
        Ok(match setup.variation {
            Variation::Attach => Box::new(Attaching(sending)),
            Variation::IdleClients(count) => {
                Box::new(Sending { idle_wanted: count as usize, ..sending })
            }
            Variation::Rotation(count) => {
                Box::new(Rotating(Sending { idle_wanted: count as usize - 1, ..sending }, 0))
            }
            Variation::Batches(count) => Box::new(Batching(sending.client, setup.size, count)),
            Variation::Tasks(_) | Variation::Crowd(_) => {
                tasks::crossmem_sender(sending.client, setup)?
            }
            _ => Box::new(sending),
        })
    }
}

fn address(setup: &Setup) -> Address {
    match setup.variation {
        Variation::Named | Variation::Members(_) => Address::Name(format!("bench/{}", setup.id)),
        _ => setup.id.into(),
    }
}

fn wait(setup: &Setup) -> Wait {
    match setup.wait {
        WaitMode::Spin => Wait::Spin,
        WaitMode::Adaptive => Wait::Adaptive,
        WaitMode::Sleep => Wait::Sleep,
    }
}

fn touched(setup: &Setup) -> usize {
    if setup.variation == Variation::Untouched { size_of::<u64>() } else { setup.size }
}

struct Sending {
    client: Client,
    size: usize,
    touched: usize,
    options: ClientOptions,
    idle: Vec<Client>,
    idle_wanted: usize,
}

impl Sending {
    #[inline(always)]
    fn call_on(&self, client: &Client, value: u64) -> Result<u64> {
        let mut loan = client.loan(self.size)?;
        payload::write(&mut loan[..self.touched], value);
        Ok(payload::read(&loan.call()?.wait()?[..self.touched]))
    }
}

impl Sender for Sending {
    #[inline(always)]
    fn call(&mut self, value: u64) -> Result<u64> {
        self.call_on(&self.client, value)
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        let mut loan = self.client.loan(Size::new(self.size).one_way())?;
        payload::write(&mut loan, value);
        Ok(loan.post()?)
    }

    fn prepare(&mut self) -> Result<()> {
        while self.idle.len() < self.idle_wanted {
            let client = self.options.connect()?;
            client.call(&vec![0; self.size])?;
            self.idle.push(client);
        }
        Ok(())
    }
}

/// With the place of the last caller among the idle ones.
struct Rotating(Sending, usize);

impl Sender for Rotating {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.1 = (self.1 + 1) % (self.0.idle.len() + 1);
        self.0.call_on(self.0.idle.get(self.1).unwrap_or(&self.0.client), value)
    }

    fn post(&mut self, value: u64) -> Result<()> {
        self.0.post(value)
    }

    fn prepare(&mut self) -> Result<()> {
        self.0.prepare()
    }
}

struct Attaching(Sending);

impl Sender for Attaching {
    fn call(&mut self, value: u64) -> Result<u64> {
        if value == END {
            return self.0.call(value);
        }
        self.0.options.connect()?;
        Ok(value)
    }

    fn post(&mut self, value: u64) -> Result<()> {
        self.0.post(value)
    }
}

struct Serving {
    target: Target,
    touched: usize,
}

impl Receiver for Serving {
    #[inline(always)]
    fn answer(&mut self) -> Result<u64> {
        let request = self.target.receive()?;
        let (value, len) = (payload::read(&request[..self.touched]), request.len());
        let mut reply = request.loan_reply(len)?;
        payload::write(&mut reply[..self.touched], value);
        reply.send()?;
        Ok(value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        Ok(payload::read(&self.target.receive()?))
    }
}

/// The threads start with the first round, and so inherit its cores.
enum Pool {
    Idle(Vec<Serving>),
    /// It hears of each round's end.
    Running(mpsc::Receiver<()>, Vec<Stopper>),
}

impl Receiver for Pool {
    fn prepare(&mut self) -> Result<()> {
        let Self::Idle(members) = self else { return Ok(()) };
        let (ended, ends) = mpsc::channel();
        let start = |mut member: Serving| {
            let (stopper, ended) = (member.target.stopper(), ended.clone());
            std::thread::spawn(move || {
                while member.answer().is_ok_and(|value| value != END || ended.send(()).is_ok()) {}
            });
            stopper
        };
        *self = Self::Running(ends, members.drain(..).map(start).collect());
        Ok(())
    }

    fn answer(&mut self) -> Result<u64> {
        let Self::Running(ends, _) = self else { bail!("the members have not been started") };
        Ok(ends.recv().map(|()| END)?)
    }

    fn take(&mut self) -> Result<u64> {
        bail!("posts are not balanced")
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Self::Running(_, stoppers) = self {
            stoppers.iter().for_each(Stopper::stop);
        }
    }
}
