//! crossmem's topics, with the default backlog.

use anyhow::Result;
use crossmem::{Publisher, Subscriber, Wait};

use super::batches::{Batching, Gathering};
use crate::payload;
use crate::transport::{Audience, Pattern, Receiver, Sender, Setup, Variation};

pub fn receiver(setup: &Setup) -> Result<Box<dyn Receiver>> {
    if setup.variation == Variation::Topic {
        return Ok(Box::new(End::new(setup, "there", "back")?));
    }
    if let Variation::TopicBatches(_) = setup.variation {
        return Ok(Box::new(Gathering(subscribe(setup, "there")?)));
    }
    let member = |_| {
        let subscriber = subscribe(setup, "there")?;
        Ok(move || Ok(payload::read(&subscriber.receive()?)))
    };
    let members =
        (0..setup.variation.audience().unwrap_or(0)).map(member).collect::<Result<_>>()?;
    Ok(Audience::of(members, setup.variation))
}

pub fn sender(setup: &Setup) -> Result<Box<dyn Sender>> {
    let end = End::new(setup, "back", "there")?;
    Ok(match setup.variation {
        Variation::TopicBatches(count) => Box::new(Batching(end.publisher, end.size, count)),
        _ => Box::new(end),
    })
}

fn subscribe(setup: &Setup, way: &str) -> Result<Subscriber> {
    let wait = if let Variation::Sleepers(_) = setup.variation { Wait::Sleep } else { Wait::Spin };
    Ok(Subscriber::options(&format!("{}/{way}", setup.id)).wait(wait).create()?)
}

struct End {
    publisher: Publisher,
    subscriber: Subscriber,
    size: usize,
}

impl End {
    fn new(setup: &Setup, input: &str, output: &str) -> Result<Self> {
        let options = Publisher::options(&format!("{}/{output}", setup.id)).wait(Wait::Spin);
        let publisher = options.lossless(setup.pattern == Pattern::Post).create()?;
        Ok(Self { publisher, subscriber: subscribe(setup, input)?, size: setup.size })
    }
}

impl Sender for End {
    #[inline(always)]
    fn call(&mut self, value: u64) -> Result<u64> {
        self.post(value)?;
        self.take()
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        let mut loan = self.publisher.loan(self.size)?;
        payload::write(&mut loan, value);
        Ok(loan.publish()?)
    }
}

impl Receiver for End {
    #[inline(always)]
    fn answer(&mut self) -> Result<u64> {
        let sample = self.subscriber.receive()?;
        let value = payload::read(&sample);
        self.post(value).map(|()| value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        Ok(payload::read(&self.subscriber.receive()?))
    }
}
