//! Aeron IPC at its best: the C client, exclusive publications, `try_claim`, pre-touched
//! terms of 64 MiB, no fragmentation, and an image that is polled in batches.

use std::collections::VecDeque;
use std::ffi::{CStr, CString};
use std::hint::spin_loop;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use crossmem_harness::installation::wait_for;
use crossmem_harness::payload;
use crossmem_harness::transport::{Receiver, Sender, Setup, Transport, Variation};
use rusteron_client::{
    Aeron, AeronBufferClaim, AeronContext, AeronExclusivePublication, AeronImage,
    AeronSubscription, Handlers,
};
use rusteron_media_driver::bindings::aeron_threading_mode_t;
use rusteron_media_driver::{AeronDriver, AeronDriverContext};

const CHANNEL: &CStr = c"aeron:ipc?term-length=64m|mtu=8192|sparse=false";
/// The MTU less a frame's header: the most that `try_claim` gives.
const MAX_CLAIM: usize = 8192 - 32;
const THERE: i32 = 1;
const BACK: i32 = 2;
const FRAGMENTS_PER_POLL: usize = 256;
const PATIENCE: Duration = Duration::from_secs(30);
/// How long the idle driver sleeps during Aeron's rounds, and during the others'.
const DRIVER_NAP: Duration = Duration::from_micros(500);
const DRIVER_REST: Duration = Duration::from_millis(50);

pub struct AeronIpc;

impl Transport for AeronIpc {
    fn name(&self) -> &'static str {
        "aeron"
    }

    fn supports(&self, setup: &Setup) -> bool {
        setup.size <= MAX_CLAIM
    }

    /// It waits for a subscriber that has stopped, and cannot wake one that sleeps.
    fn broadcasts(&self, setup: &Setup) -> bool {
        setup.variation == Variation::Topic
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let driver = Driver::start(directory(setup)?)?;
        Ok(Box::new(WithDriver { end: End::new(setup, THERE, BACK)?, driver }))
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        Ok(Box::new(End::new(setup, BACK, THERE)?))
    }
}

fn directory(setup: &Setup) -> Result<CString> {
    Ok(CString::new(setup.path("aeron").into_os_string().into_vec())?)
}

struct End {
    values: VecDeque<u64>,
    size: usize,
    claim: AeronBufferClaim,
    image: Option<AeronImage>,
    publication: AeronExclusivePublication,
    subscription: AeronSubscription,
    _client: Aeron,
}

impl End {
    fn new(setup: &Setup, input: i32, output: i32) -> Result<Self> {
        let context = AeronContext::new()?;
        context.set_dir(&directory(setup)?)?;
        context.set_pre_touch_mapped_memory(true)?;
        let client = Aeron::new(&context)?;
        client.start()?;
        let subscription = client
            .async_add_subscription(CHANNEL, input, Handlers::NONE, Handlers::NONE)?
            .poll_blocking(PATIENCE)?;
        let publication =
            client.async_add_exclusive_publication(CHANNEL, output)?.poll_blocking(PATIENCE)?;
        let values = VecDeque::with_capacity(FRAGMENTS_PER_POLL);
        Ok(Self {
            values,
            size: setup.size,
            claim: AeronBufferClaim::default(),
            image: None,
            publication,
            subscription,
            _client: client,
        })
    }

    fn connect(&mut self) -> Result<()> {
        if self.image.is_none() {
            self.image =
                Some(wait_for("Aeron's image", || Ok(self.subscription.image_at_index(0)))?);
            wait_for("Aeron's subscriber", || Ok(self.publication.is_connected().then_some(())))?;
        }
        Ok(())
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        let image = self.image.as_ref().context("not connected")?;
        loop {
            if let Some(value) = self.values.pop_front() {
                return Ok(value);
            }
            if image.poll_fn(
                |bytes, _| self.values.push_back(payload::read(bytes)),
                FRAGMENTS_PER_POLL,
            )? == 0
            {
                spin_loop();
            }
        }
    }
}

impl Sender for End {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.post(value)?;
        self.take()
    }

    #[inline(always)]
    fn post(&mut self, value: u64) -> Result<()> {
        while let Err(error) = self.publication.try_claim(self.size, &self.claim) {
            ensure!(error.is_retryable(), "{error}");
            spin_loop();
        }
        payload::write(self.claim.data(), value);
        self.claim.commit()?;
        Ok(())
    }

    fn prepare(&mut self) -> Result<()> {
        self.connect()
    }
}

struct WithDriver {
    end: End,
    driver: Driver,
}

impl Receiver for WithDriver {
    fn answer(&mut self) -> Result<u64> {
        let value = self.end.take()?;
        self.end.post(value).map(|()| value)
    }

    #[inline(always)]
    fn take(&mut self) -> Result<u64> {
        self.end.take()
    }

    fn prepare(&mut self) -> Result<()> {
        self.driver.set_busy(true);
        self.end.connect()
    }

    fn rest(&mut self) {
        self.driver.set_busy(false);
    }
}

/// The media driver, on one thread. It moves the publishers' limits and clears used terms.
struct Driver {
    busy: Arc<AtomicBool>,
    wake: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Driver {
    fn start(directory: CString) -> Result<Self> {
        let busy = Arc::new(AtomicBool::new(false));
        let ((wake, woken), (tell_ready, ready)) = (mpsc::channel(), mpsc::channel());
        let is_busy = Arc::clone(&busy);
        let thread = std::thread::spawn(move || {
            let context = AeronDriverContext::new()?;
            context.set_dir(&directory)?;
            context.set_dir_delete_on_shutdown(true)?;
            context.set_threading_mode(aeron_threading_mode_t::AERON_THREADING_MODE_SHARED)?;
            let driver = AeronDriver::new(&context)?;
            driver.start(true)?;
            tell_ready.send(())?;
            loop {
                while driver.main_do_work()? > 0 && !is_busy.load(Ordering::Relaxed) {}
                let nap = if is_busy.load(Ordering::Relaxed) { DRIVER_NAP } else { DRIVER_REST };
                if woken.recv_timeout(nap) == Err(RecvTimeoutError::Disconnected) {
                    return Ok(());
                }
            }
        });
        if ready.recv().is_err() {
            return Err(thread
                .join()
                .ok()
                .and_then(Result::err)
                .context("Aeron's driver panicked")?);
        }
        Ok(Self { busy, wake: Some(wake), thread: Some(thread) })
    }

    fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
        self.wake.iter().for_each(|wake| _ = wake.send(()));
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.wake = None;
        self.thread.take().map(JoinHandle::join);
    }
}
