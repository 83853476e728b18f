//! iceoryx2 with many subscribers: the shortest queues, which overflow, and an event for sleepers.

use anyhow::{Result, bail};
use crossmem_harness::payload;
use crossmem_harness::transport::{
    Audience, Pattern, Receiver, Sender, Setup, Transport, Variation,
};
use iceoryx2::port::{notifier::Notifier, publisher::Publisher};
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::{event, publish_subscribe};

use crate::iceoryx::{Ipc, alignment, name, node, spin_for, write};

type Services<S> = (publish_subscribe::PortFactory<S, [u8], ()>, event::PortFactory<S>);

fn services<S: Service>(node: &Node<S>, setup: &Setup) -> Result<Services<S>> {
    let count = setup.variation.audience().unwrap_or(1);
    let topic = node.service_builder(&name(setup, "there")?).publish_subscribe::<[u8]>();
    let topic = topic.payload_alignment(alignment()?).max_publishers(1).max_subscribers(count);
    let topic = topic.history_size(0).enable_safe_overflow(true).subscriber_max_buffer_size(1);
    let event = node.service_builder(&name(setup, "event")?).event().max_listeners(count);
    Ok((topic.subscriber_max_borrowed_samples(1).open_or_create()?, event.open_or_create()?))
}

pub struct Broadcast;

impl Transport for Broadcast {
    fn name(&self) -> &'static str {
        "iceoryx2-broadcast"
    }

    fn supports(&self, _: &Setup) -> bool {
        false
    }

    /// The case with more compares crossmem with itself.
    fn broadcasts(&self, setup: &Setup) -> bool {
        setup.pattern == Pattern::Publish && setup.variation.audience() <= Some(100)
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        // Only these ports can go to other threads.
        let node = node::<ipc_threadsafe::Service>(setup)?;
        let (topic, event) = services(&node, setup)?;
        let member = |_| {
            let subscriber = topic.subscriber_builder().create()?;
            let listener = sleeps(setup).then(|| event.listener_builder().create()).transpose()?;
            Ok(move || {
                if let Some(listener) = &listener {
                    listener.blocking_wait(|_| {})?;
                    return Ok(subscriber.receive()?.map_or(0, |sample| payload::read(&sample)));
                }
                Ok(payload::read(&spin_for(|| subscriber.receive())?))
            })
        };
        let members =
            (0..setup.variation.audience().unwrap_or(0)).map(member).collect::<Result<_>>()?;
        std::mem::forget((node, topic, event));
        Ok(Audience::of(members, setup.variation))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        let node = node(setup)?;
        let (topic, event) = services(&node, setup)?;
        let publisher = topic
            .publisher_builder()
            .initial_max_slice_len(setup.size)
            .max_loaned_samples(1)
            .create()?;
        let notifier = sleeps(setup).then(|| event.notifier_builder().create()).transpose()?;
        Ok(Box::new(Publishing { publisher, notifier, size: setup.size, _node: node }))
    }
}

fn sleeps(setup: &Setup) -> bool {
    matches!(setup.variation, Variation::Sleepers(_))
}

struct Publishing {
    publisher: Publisher<Ipc, [u8], ()>,
    notifier: Option<Notifier<Ipc>>,
    size: usize,
    _node: Node<Ipc>,
}

impl Sender for Publishing {
    fn call(&mut self, _: u64) -> Result<u64> {
        bail!("an audience does not reply")
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        let mut sample = self.publisher.loan_slice_uninit(self.size)?;
        write(sample.payload_mut(), value);
        // SAFETY: every byte has just been written.
        unsafe { sample.assume_init() }.send()?;
        self.notifier.as_ref().map(Notifier::notify).transpose()?;
        Ok(())
    }
}
