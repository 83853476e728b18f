//! Calls between two tokio runtimes of one thread each. Every call in flight has a task of
//! its own, and all share one connection.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::os::unix::net as blocking;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use crossmem::shared;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{Notify, oneshot};
use tokio::task::{JoinSet, LocalSet};

use crate::ends;
use crate::payload;
use crate::round::{END, Outcome, Pace, Round, cpu_time, now};
use crate::transport::{Receiver, Sender, Setup, Transport, Variation};

pub const TOKIO_SOCKET: TokioSocket = TokioSocket { batches: false };
pub const BATCHING_TOKIO_SOCKET: TokioSocket = TokioSocket { batches: true };

const CALLS_PER_CLOCK_READ: u64 = 64;
const READ_BYTES: usize = 1 << 16;

/// The sending end, for any number of tasks.
trait Caller: 'static {
    async fn call(&self, value: u64) -> Result<u64>;
}

/// The receiving end.
trait Server {
    /// Answers calls up to [`END`].
    async fn serve(&mut self) -> Result<()>;
}

struct OnTokio<T> {
    end: T,
    tasks: u32,
    /// Whether each task makes one call, however long that takes.
    is_crowd: bool,
    local: LocalSet,
    runtime: tokio::runtime::Runtime,
}

impl<T> OnTokio<T> {
    fn new(tasks: u32, open: impl AsyncFnOnce() -> Result<T>) -> Result<Box<Self>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let local = LocalSet::new();
        let end = local.block_on(&runtime, open())?;
        Ok(Box::new(Self { end, tasks, is_crowd: false, local, runtime }))
    }
}

impl<C: Caller> Sender for OnTokio<Rc<C>> {
    fn call(&mut self, value: u64) -> Result<u64> {
        self.local.block_on(&self.runtime, self.end.call(value))
    }

    fn post(&mut self, _: u64) -> Result<()> {
        bail!("tasks only make calls")
    }

    fn run(&mut self, round: &Round) -> Result<Outcome> {
        let latencies = RefCell::new(ends::touched_histogram());
        let started = ends::wait_for_start(round);
        let tally = Rc::new(Tally {
            round: *round,
            end: started + round.length,
            is_over: Cell::new(self.is_crowd),
            calls: Cell::new(0),
            latencies,
        });
        self.local.block_on(&self.runtime, async {
            let mut tasks = JoinSet::new();
            for _ in 0..self.tasks {
                tasks.spawn_local(keep_calling(Rc::clone(&self.end), Rc::clone(&tally)));
            }
            tasks.join_all().await.into_iter().collect::<Result<()>>()
        })?;
        self.call(END)?;
        let latencies = ends::recorded(&tally.latencies.borrow());
        Ok(Outcome { messages: tally.calls.get(), started, latencies, ..Outcome::default() })
    }
}

/// What the tasks of a round share.
struct Tally {
    round: Round,
    end: u64,
    is_over: Cell<bool>,
    calls: Cell<u64>,
    latencies: RefCell<hdrhistogram::Histogram<u64>>,
}

async fn keep_calling(caller: Rc<impl Caller>, tally: Rc<Tally>) -> Result<()> {
    let is_paced = matches!(tally.round.pace, Pace::Every(_));
    loop {
        let value = tally.calls.replace(tally.calls.get() + 1);
        let sent = match tally.round.pace {
            Pace::Every(interval) => {
                let due = tally.end - tally.round.length + value * interval;
                ends::spin_until(due);
                Some(due)
            }
            pace => (pace == Pace::Timed).then(now),
        };
        ensure!(caller.call(value).await? == value, "a reply does not match its request");
        if let Some(sent) = sent {
            tally.latencies.borrow_mut().saturating_record(now() - sent);
        }
        if (is_paced || value.is_multiple_of(CALLS_PER_CLOCK_READ)) && now() >= tally.end {
            tally.is_over.set(true);
        }
        if tally.is_over.get() {
            return Ok(());
        }
    }
}

impl<S: Server> Receiver for OnTokio<S> {
    fn answer(&mut self) -> Result<u64> {
        bail!("a task has its own loop")
    }

    fn take(&mut self) -> Result<u64> {
        bail!("a task has its own loop")
    }

    fn run(&mut self, round: &Round) -> Result<Outcome> {
        let cpu_before = cpu_time();
        self.local.block_on(&self.runtime, self.end.serve())?;
        Ok(Outcome { cpu: cpu_time() - cpu_before, ..Outcome::ending_now(round) })
    }
}

pub fn crossmem_sender(client: crossmem::Client, setup: &Setup) -> Result<Box<dyn Sender>> {
    let (Variation::Tasks(tasks) | Variation::Crowd(tasks)) = setup.variation else {
        bail!("this needs tasks")
    };
    let mut sender = OnTokio::new(tasks, async || Ok(Rc::new((client.share()?, setup.size))))?;
    sender.is_crowd = setup.variation == Variation::Crowd(tasks);
    Ok(sender)
}

pub fn crossmem_receiver(target: crossmem::Target) -> Result<Box<dyn Receiver>> {
    Ok(OnTokio::new(1, async || Ok(target.share()?))?)
}

impl Caller for (shared::Client, usize) {
    async fn call(&self, value: u64) -> Result<u64> {
        let mut loan = self.0.loan_async(self.1).await?;
        payload::write(&mut loan, value);
        Ok(payload::read(&loan.call()?.wait_async().await?))
    }
}

impl Server for shared::Target {
    async fn serve(&mut self) -> Result<()> {
        loop {
            let request = self.receive_async().await?;
            let (value, len) = (payload::read(&request), request.len());
            request.reply_with(len, |_, reply| payload::write(reply, value))?;
            if value == END {
                return Ok(());
            }
        }
    }
}

/// tokio's `UnixStream`. Each side reads all that has come in one system call.
#[derive(Clone, Copy)]
pub struct TokioSocket {
    /// Whether it also writes all that is ready in one, and not a message at a time.
    batches: bool,
}

impl Transport for TokioSocket {
    fn name(&self) -> &'static str {
        if self.batches { "tokio-unix-batched" } else { "tokio-unix-stream" }
    }

    fn supports(&self, setup: &Setup) -> bool {
        matches!(setup.variation, Variation::Tasks(_))
    }

    fn receiver(&self, setup: &Setup) -> Result<Box<dyn Receiver>> {
        let listener = blocking::UnixListener::bind(setup.path("socket"))?;
        let echo = Echo { listener, stream: None, size: setup.size, batches: self.batches };
        Ok(OnTokio::new(1, async || Ok(echo))?)
    }

    fn sender(&self, setup: &Setup) -> Result<Box<dyn Sender>> {
        let Variation::Tasks(tasks) = setup.variation else { bail!("this needs tasks") };
        let connect = async || UnixStream::connect(setup.path("socket")).await;
        let size = setup.size;
        if tasks == 1 {
            let lone = |stream| Rc::new(Lone(Cell::new(Some((stream, vec![0; size])))));
            return Ok(OnTokio::new(1, async || Ok(lone(connect().await?)))?);
        }
        Ok(OnTokio::new(tasks, async || {
            Ok(Multiplexer::start(connect().await?, size, self.batches))
        })?)
    }
}

struct Echo {
    listener: blocking::UnixListener,
    stream: Option<BufReader<UnixStream>>,
    size: usize,
    batches: bool,
}

impl Server for Echo {
    async fn serve(&mut self) -> Result<()> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            unset => {
                let stream = self.listener.accept()?.0;
                stream.set_nonblocking(true)?;
                unset.insert(BufReader::with_capacity(READ_BYTES, UnixStream::from_std(stream)?))
            }
        };
        let (mut request, mut replies) = (vec![0; self.size], Vec::new());
        loop {
            stream.read_exact(&mut request).await?;
            let value = payload::read(&request);
            append(&mut replies, self.size, value);
            if !self.batches || stream.buffer().len() < self.size {
                stream.write_all(&replies).await?;
                replies.clear();
            }
            if value == END {
                return Ok(());
            }
        }
    }
}

fn append(messages: &mut Vec<u8>, size: usize, value: u64) {
    let start = messages.len();
    messages.resize(start + size, 0);
    payload::write(&mut messages[start..], value);
}

/// A stream that one task has to itself.
struct Lone(Cell<Option<(UnixStream, Vec<u8>)>>);

impl Caller for Lone {
    async fn call(&self, value: u64) -> Result<u64> {
        let (mut stream, mut message) = self.0.take().context("the stream is in use")?;
        payload::write(&mut message, value);
        stream.write_all(&message).await?;
        stream.read_exact(&mut message).await?;
        let value = payload::read(&message);
        self.0.set(Some((stream, message)));
        Ok(value)
    }
}

/// A stream with a task that writes and one that reads, on behalf of the callers.
#[derive(Default)]
struct Multiplexer {
    size: usize,
    unwritten: RefCell<Vec<u8>>,
    has_unwritten: Notify,
    callers: RefCell<VecDeque<oneshot::Sender<u64>>>,
}

impl Multiplexer {
    fn start(stream: UnixStream, size: usize, batches: bool) -> Rc<Self> {
        let shared = Rc::new(Self { size, ..Self::default() });
        let (input, mut output) = stream.into_split();
        let [writing, reading] = [(); 2].map(|()| Rc::clone(&shared));
        tokio::task::spawn_local(async move {
            let mut batch = Vec::new();
            loop {
                writing.has_unwritten.notified().await;
                std::mem::swap(&mut batch, &mut writing.unwritten.borrow_mut());
                for part in batch.chunks(if batches { usize::MAX } else { size }) {
                    if output.write_all(part).await.is_err() {
                        return;
                    }
                }
                batch.clear();
            }
        });
        tokio::task::spawn_local(async move {
            let (mut input, mut reply) =
                (BufReader::with_capacity(READ_BYTES, input), vec![0; size]);
            while input.read_exact(&mut reply).await.is_ok() {
                let caller = reading.callers.borrow_mut().pop_front();
                let _ = caller.map(|caller| caller.send(payload::read(&reply)));
            }
            reading.callers.take();
        });
        shared
    }
}

impl Caller for Multiplexer {
    async fn call(&self, value: u64) -> Result<u64> {
        let (tell, reply) = oneshot::channel();
        self.callers.borrow_mut().push_back(tell);
        append(&mut self.unwritten.borrow_mut(), self.size, value);
        self.has_unwritten.notify_one();
        Ok(reply.await?)
    }
}
