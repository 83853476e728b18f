//! iceoryx2 at its best: the single-threaded service, one port a side, uninitialised
//! loans, cache-line alignment, no history and no events.

use std::hint::spin_loop;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use crossmem_harness::installation::shared_memory_prefix;
use crossmem_harness::payload;
use crossmem_harness::transport::{Pattern, Receiver, Sender, Setup, Transport, Variation};
use iceoryx2::port::{
    client::Client, publisher::Publisher, server::Server, subscriber::Subscriber,
};
use iceoryx2::prelude::*;
use iceoryx2::service::port_factory::{publish_subscribe, request_response};

pub type Ipc = ipc::Service;

/// Bytes that a stream may have in its queue, and the most messages.
const QUEUE_BYTES: usize = 2 << 20;
const QUEUE_MESSAGES: usize = 1024;

pub fn node<S: Service>(setup: &Setup) -> Result<Node<S>> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    config.global.set_root_path(&Path::new(setup.dir.join("iceoryx2").as_os_str().as_bytes())?);
    config.global.prefix = FileName::new(shared_memory_prefix(&setup.dir).as_bytes())?;
    Ok(NodeBuilder::new()
        .config(&config)
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create()?)
}

pub fn name(setup: &Setup, way: &str) -> Result<ServiceName> {
    Ok(format!("{}/{way}", setup.id).as_str().try_into()?)
}

pub fn alignment() -> Result<Alignment> {
    Alignment::new(64).context("64 is an alignment")
}

#[inline(always)]
pub fn write(loan: &mut [MaybeUninit<u8>], value: u64) {
    // SAFETY: shared memory starts as zeros, so every byte of it is initialised.
    payload::write(unsafe { &mut *(std::ptr::from_mut(loan) as *mut [u8]) }, value);
}

#[inline(always)]
pub fn spin_for<T, E>(mut receive: impl FnMut() -> Result<Option<T>, E>) -> Result<T, E> {
    loop {
        if let Some(received) = receive()? {
            return Ok(received);
        }
        spin_loop();
    }
}

pub struct PublishSubscribe;

impl Transport for PublishSubscribe {
    fn name(&self) -> &'static str {
        "iceoryx2-pub-sub"
    }

    fn broadcasts(&self, setup: &Setup) -> bool {
        setup.variation == Variation::Topic
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(Topics::new(setup, "there", "back")?))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(Box::new(Topics::new(setup, "back", "there")?))
    }
}

struct Topics {
    subscriber: Subscriber<Ipc, [u8], ()>,
    publisher: Publisher<Ipc, [u8], ()>,
    size: usize,
    _node: Node<Ipc>,
}

impl Topics {
    fn new(setup: &Setup, input: &str, output: &str) -> Result<Self> {
        let node = node(setup)?;
        let queue = if setup.pattern == Pattern::Call {
            1
        } else {
            (QUEUE_BYTES / setup.size).clamp(1, QUEUE_MESSAGES)
        };
        let topic = |way| -> Result<publish_subscribe::PortFactory<Ipc, [u8], ()>> {
            let service = node
                .service_builder(&name(setup, way)?)
                .publish_subscribe::<[u8]>()
                .payload_alignment(alignment()?);
            let service = service
                .max_publishers(1)
                .max_subscribers(1)
                .history_size(0)
                .enable_safe_overflow(false);
            Ok(service
                .subscriber_max_buffer_size(queue)
                .subscriber_max_borrowed_samples(1)
                .open_or_create()?)
        };
        let subscriber = topic(input)?.subscriber_builder().create()?;
        let publisher = topic(output)?
            .publisher_builder()
            .initial_max_slice_len(setup.size)
            .max_loaned_samples(1)
            .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered)
            .create()?;
        Ok(Self { subscriber, publisher, size: setup.size, _node: node })
    }
}

impl Sender for Topics {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.post(value)?;
        self.take()
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        let mut sample = self.publisher.loan_slice_uninit(self.size)?;
        write(sample.payload_mut(), value);
        // SAFETY: every byte has just been written.
        unsafe { sample.assume_init() }.send()?;
        Ok(())
    }
}

impl Receiver for Topics {
    fn answer(&mut self) -> Result<u64> {
        // The sample is returned after the reply has gone, off the critical path.
        let sample = spin_for(|| self.subscriber.receive())?;
        let value = payload::read(&sample);
        self.post(value).map(|()| value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        Ok(payload::read(&spin_for(|| self.subscriber.receive())?))
    }
}

pub struct RequestResponse;

impl Transport for RequestResponse {
    fn name(&self) -> &'static str {
        "iceoryx2-req-resp"
    }

    fn supports(&self, setup: &Setup) -> bool {
        setup.pattern == Pattern::Call
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let node = node(setup)?;
        let server = service(&node, setup)?
            .server_builder()
            .initial_max_slice_len(setup.size)
            .max_loaned_responses_per_request(1)
            .create()?;
        Ok(Box::new(Port { port: server, size: setup.size, _node: node }))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        let node = node(setup)?;
        let client =
            service(&node, setup)?.client_builder().initial_max_slice_len(setup.size).create()?;
        Ok(Box::new(Port { port: client, size: setup.size, _node: node }))
    }
}

fn service(
    node: &Node<Ipc>,
    setup: &Setup,
) -> Result<request_response::PortFactory<Ipc, [u8], (), [u8], ()>> {
    let service = node.service_builder(&name(setup, "calls")?).request_response::<[u8], [u8]>();
    let service =
        service.request_payload_alignment(alignment()?).response_payload_alignment(alignment()?);
    // Two, as the next request can come before the server has let go of the last.
    let service = service
        .max_clients(1)
        .max_servers(1)
        .max_active_requests_per_client(2)
        .max_loaned_requests(1);
    Ok(service
        .max_response_buffer_size(1)
        .max_borrowed_responses_per_pending_response(1)
        .open_or_create()?)
}

struct Port<P> {
    port: P,
    size: usize,
    _node: Node<Ipc>,
}

impl Sender for Port<Client<Ipc, [u8], (), [u8], ()>> {
    fn call(&mut self, value: u64) -> Result<u64> {
        let mut request = self.port.loan_slice_uninit(self.size)?;
        write(request.payload_mut(), value);
        // SAFETY: every byte has just been written.
        let pending = unsafe { request.assume_init() }.send()?;
        Ok(payload::read(&spin_for(|| pending.receive())?))
    }

    fn post(&mut self, _: u64) -> Result<()> {
        bail!("request/response has no posts")
    }
}

impl Receiver for Port<Server<Ipc, [u8], (), [u8], ()>> {
    fn answer(&mut self) -> Result<u64> {
        let request = spin_for(|| self.port.receive())?;
        let value = payload::read(&request);
        let mut response = request.loan_slice_uninit(self.size)?;
        write(response.payload_mut(), value);
        // SAFETY: every byte has just been written.
        unsafe { response.assume_init() }.send()?;
        Ok(value)
    }

    fn take(&mut self) -> Result<u64> {
        bail!("request/response has no posts")
    }
}
