//! `Request`, `ReplyLoan` and `Peer`.

use std::sync::Arc;

use crossmem::{Kept, shared};
use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView, PyTuple};

use crate::batch;
use crate::codec::{Codec, if_in_place};
use crate::errors::{OrRaise, closed};
use crate::fork::Creator;
use crate::operation::Registration;
use crate::options::integer;
use crate::reply_stream::ReplyStream;
use crate::views::{Payload, reclaim, release, with_bytes};

/// Either keeps the request's bytes, so their views outlast the step from one to the other.
enum Stage {
    Received(shared::Request),
    Replying(shared::ReplyLoan),
}

/// `None` only during that step.
type Guard = Mutex<Option<Stage>>;

/// A call or a post, read where its client wrote it.
#[pyclass(module = "crossmem")]
pub struct Request {
    guard: Option<Arc<Guard>>,
    payload: Payload,
    reply: Option<Payload>,
    /// For as long as it has its guard.
    registration: Option<Registration>,
    /// The bytes, once a stream has taken the guard.
    streamed: Option<Arc<Kept>>,
    codec: Codec,
    value: Option<Py<PyAny>>,
    sender: crossmem::Peer,
    creator: Creator,
    /// Whether the client waits for a reply.
    #[pyo3(get)]
    is_call: bool,
    /// Whether the client has asked for a stream of replies.
    #[pyo3(get)]
    is_stream: bool,
    /// The longest reply that the client has room for. 0 for a post.
    #[pyo3(get)]
    reply_capacity: usize,
}

impl Request {
    pub fn new(request: shared::Request, registration: Registration) -> Self {
        Self {
            payload: Payload::read_only(&request),
            reply: None,
            codec: registration.codec,
            value: None,
            registration: Some(registration),
            streamed: None,
            is_stream: request.is_stream(),
            sender: request.sender(),
            creator: Creator::here(),
            is_call: request.is_call(),
            reply_capacity: request.reply_capacity(),
            guard: Some(Arc::new(Mutex::new(Some(Stage::Received(request))))),
        }
    }

    fn guard(&self) -> PyResult<&Arc<Guard>> {
        self.guard.as_ref().ok_or_else(|| closed("request"))
    }

    fn is_elastic(&self) -> bool {
        self.registration.as_ref().is_some_and(|registration| registration.views.is_none())
    }

    fn let_go(&mut self) {
        let (guard, registration) = (self.guard.take(), self.registration.take());
        if let Some(views) = registration.as_ref().and_then(|own| own.views.as_ref()) {
            views.close(guard);
        }
    }

    fn check_sender(&self) -> PyResult<()> {
        self.codec.check_sender(self.sender.uid(), self.sender.is_remote())
    }

    fn check_can_reply(&self) -> PyResult<()> {
        self.creator.check()?;
        self.guard()?;
        let fault = match (self.is_call, &self.reply) {
            (true, None) => return Ok(()),
            (true, Some(_)) => "the reply has been loaned; send that loan",
            (false, _) => "a post takes no reply; check is_call",
        };
        Err(PyValueError::new_err(fault))
    }

    fn release_views(&mut self, py: Python<'_>) {
        self.value = None;
        self.payload.release_views(py);
        self.reply.iter_mut().for_each(|reply| reply.release_views(py));
    }

    fn take(&mut self, py: Python<'_>) -> PyResult<Stage> {
        self.release_views(py);
        let stage = reclaim(&mut self.guard)?.and_then(Mutex::into_inner);
        self.registration = None;
        stage.ok_or_else(|| closed("request"))
    }

    fn reply_with_copy(&mut self, py: Python<'_>, bytes: &[u8]) -> PyResult<()> {
        self.take(py)?.into_request().reply(bytes).or_raise()
    }

    fn borrow_reply_space(&mut self, py: Python<'_>, size: usize) -> PyResult<()> {
        self.check_can_reply()?;
        if size > self.reply_capacity {
            // The refusal finishes the request, so there must be no views.
            return self.take(py)?.into_request().loan_reply(size).map(drop).or_raise();
        }
        let guard = Arc::clone(self.guard()?);
        let request = guard.lock().take().expect("no step is under way").into_request();
        // It can fail only on an elastic target, where no view of the request shares the guard.
        let mut loan = request.loan_reply(size).or_raise().inspect_err(|_| self.let_go())?;
        self.reply = Some(Payload::writable(&mut loan));
        *guard.lock() = Some(Stage::Replying(loan));
        Ok(())
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl Stage {
    fn request(&self) -> &shared::Request {
        match self {
            Self::Received(request) => request,
            Self::Replying(loan) => loan.request(),
        }
    }

    fn keep(&self) -> Kept {
        self.request().keep()
    }

    fn into_request(self) -> shared::Request {
        let Self::Received(request) = self else { unreachable!("no reply has been loaned") };
        request
    }
}

#[pymethods]
impl Request {
    /// A read-only view of the bytes. Replying or closing releases it.
    #[getter]
    fn data<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        if let Some(kept) = &self.streamed {
            return self.payload.view_of(py, Arc::clone(kept));
        }
        let guard = Arc::clone(self.guard()?);
        if self.is_elastic() {
            let kept =
                self.payload.kept(|| guard.lock().as_ref().expect("no step is under way").keep());
            return self.payload.view_of(py, kept);
        }
        // SAFETY: the payload was made from this guard, and both its stages keep the bytes.
        unsafe { self.payload.view(py, guard) }
    }

    fn __bytes__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        if let Some(kept) = &self.streamed {
            return Ok(PyBytes::new(py, kept));
        }
        // SAFETY: the guard is alive.
        self.guard().map(|_| PyBytes::new(py, unsafe { self.payload.bytes() }))
    }

    /// The object, as the target's codec decodes it. Without one, the bytes.
    #[getter]
    fn value<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        if let Some(value) = &self.value {
            return Ok(value.bind(py).clone());
        }
        self.check_sender()?;
        let value = match &self.streamed {
            Some(kept) => self.codec.decode(py, kept, || None)?,
            None => {
                let guard = self.guard()?;
                let keep =
                    || if_in_place(guard.lock().as_ref().expect("no step is under way").keep());
                // SAFETY: the guard is alive, and nothing can close a request that is borrowed.
                self.codec.decode(py, unsafe { self.payload.bytes() }, keep)?
            }
        };
        self.value = Some(value.clone().unbind());
        Ok(value)
    }

    /// Copies of this message and of the posts of the same client that wait right behind it, up to `most` in all.
    ///
    /// It never waits. They count as received, and closing this request confirms them all. A call comes alone.
    #[pyo3(signature = (most=None))]
    fn batch<'py>(&self, py: Python<'py>, most: Option<i64>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let most = batch::most(most)?;
        self.creator.check()?;
        self.check_sender()?;
        let copies = if self.is_call {
            vec![self.__bytes__(py)?]
        } else if let Some(Stage::Received(post)) = &mut *self.guard()?.lock() {
            batch::copies(py, post.batch(most))
        } else {
            unreachable!("a post has no other stage")
        };
        self.codec.decode_copies(copies)
    }

    /// Who sent it.
    #[getter]
    fn sender(&self) -> Peer {
        self.sender.into()
    }

    /// Replies with a copy of `data`. Beyond `reply_capacity`, both sides get `ReplyTooLarge`.
    #[pyo3(signature = (data, /))]
    fn reply(&mut self, data: &Bound<'_, PyAny>) -> PyResult<()> {
        self.check_can_reply()?;
        if self.codec != Codec::Bytes {
            let content = self.codec.encode(data)?;
            let mut loan =
                self.take(data.py())?.into_request().loan_reply(content.len()).or_raise()?;
            content.write(data.py(), &mut loan)?;
            return loan.send().or_raise();
        }
        let own_bytes = with_bytes(data, |bytes| match self.payload.contains(bytes) {
            true => Ok(Some(bytes.to_vec())),
            false => self.reply_with_copy(data.py(), bytes).map(|()| None),
        })?;
        let Some(own_bytes) = own_bytes else { return Ok(()) };
        // The caller has no way to drop a slice of the request that is this call's argument.
        if let Ok(view) = data.cast() {
            release(view);
        }
        self.reply_with_copy(data.py(), &own_bytes)
    }

    /// Borrows `size` bytes in which to build the reply. The request stays readable.
    #[pyo3(signature = (size, /))]
    fn loan_reply(this: Bound<'_, Self>, size: i64) -> PyResult<ReplyLoan> {
        this.try_borrow_mut()?.borrow_reply_space(this.py(), integer("size", size)?)?;
        Ok(ReplyLoan(this.unbind()))
    }

    /// Begins to answer with many replies, if `is_stream`. The request stays readable until it is
    /// closed, and closing it does not end the stream.
    fn stream(&mut self) -> PyResult<ReplyStream> {
        self.check_can_reply()?;
        if !self.is_stream {
            return Err(PyValueError::new_err(
                "the client has not asked for a stream; check is_stream",
            ));
        }
        let stage = reclaim(&mut self.guard)?.and_then(Mutex::into_inner);
        let (stage, registration) =
            stage.zip(self.registration.take()).ok_or_else(|| closed("request"))?;
        self.streamed = Some(self.payload.kept(|| stage.keep()));
        Ok(ReplyStream::new(stage.into_request().stream().or_raise()?, registration))
    }

    /// Whether its caller has given up or gone, so that an overloaded target can skip it.
    #[getter]
    fn abandoned(&self) -> PyResult<bool> {
        Ok(self.guard()?.lock().as_ref().expect("no step is under way").request().is_abandoned())
    }

    /// Finishes a request that could not be handled. A caller gets `Failed`, with this `message`.
    /// For a post it goes to standard error.
    #[pyo3(signature = (message, /))]
    fn fail(&mut self, py: Python<'_>, message: &str) -> PyResult<()> {
        self.creator.check()?;
        match self.take(py)? {
            Stage::Received(request) => request.fail(message).or_raise(),
            Stage::Replying(_) => Ok(()),
        }
    }

    /// Confirms a post or rejects an unanswered call. On a fixed target that waits until no array
    /// or slice refers to it.
    fn close(&mut self, py: Python<'_>) {
        self.release_views(py);
        self.streamed = None;
        self.let_go();
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&mut self, exception: &Bound<'_, PyTuple>) {
        self.close(exception.py());
    }
}

/// Shared memory in which to build a reply. The call is rejected unless it is sent.
#[pyclass(frozen, module = "crossmem")]
pub struct ReplyLoan(Py<Request>);

#[pymethods]
impl ReplyLoan {
    /// A writable view of the bytes, which are not cleared. Sending or closing releases it.
    #[getter]
    fn data<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyMemoryView>> {
        let mut request = self.0.try_borrow_mut(py)?;
        request.creator.check()?;
        let guard = Arc::clone(request.guard()?);
        // SAFETY: the payload was made from this guard's last stage.
        unsafe { request.reply.as_mut().expect("the reply has been loaned").view(py, guard) }
    }

    /// Sends the reply, which finishes the request.
    fn send(&self, py: Python<'_>) -> PyResult<()> {
        let stage = self.0.try_borrow_mut(py)?.take(py)?;
        let Stage::Replying(loan) = stage else { unreachable!("the reply has been loaned") };
        loan.send().or_raise()
    }

    /// Closes the request.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.0.try_borrow_mut(py)?.close(py);
        Ok(())
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*exception))]
    fn __exit__(&self, exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.close(exception.py())
    }
}

/// A client, as its target sees it.
#[pyclass(frozen, get_all, module = "crossmem")]
#[derive(Debug)]
pub struct Peer {
    /// A number that this target never gives to another connection.
    connection: u64,
    /// Its process, as svcd sees it.
    pid: u32,
    /// Its effective user.
    uid: u32,
    /// Its effective group.
    gid: u32,
    /// The name that it gave itself.
    job: String,
    /// Whether its user is the target's own or svcd's.
    may_operate: bool,
}

impl From<crossmem::Peer> for Peer {
    fn from(peer: crossmem::Peer) -> Self {
        let (connection, job, may_operate) = (peer.connection(), peer.job(), peer.may_operate());
        Self { connection, pid: peer.pid(), uid: peer.uid(), gid: peer.gid(), job, may_operate }
    }
}

#[pymethods]
impl Peer {
    fn __repr__(&self) -> String {
        format!("<crossmem.{self:?}>")
    }
}
