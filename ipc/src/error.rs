//! Errors, and the response codes that they carry.

use std::{fmt, io};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. [`Error::response`] gives the response code, where there is one.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Response 22: the target dropped the call without replying.
    #[error("response 22: the target rejected the call; check that it serves this request")]
    Rejected,

    /// Response 22: the target's handler [failed](crate::Request::fail). The call has run.
    #[error("response 22: the target's handler failed: {message}")]
    #[non_exhaustive]
    Failed {
        /// What the target said. Control characters other than line breaks are replaced.
        message: String,
    },

    /// Response 53: the reply exceeds what the caller reserved, or a limit of an elastic target.
    /// The call has run.
    #[error("response 53: a reply of {len} bytes {}", describe_overflow(*.limit, *.capacity))]
    #[non_exhaustive]
    ReplyTooLarge {
        /// The length that the reply needs.
        len: usize,
        /// What the limit allows.
        capacity: usize,
        /// Which limit it is.
        limit: Limit,
    },

    /// Response 148: nobody serves the ID. Connect again once somebody does.
    #[error("response 148: target {} {}", about.label(*id), about.describe(*cause))]
    #[non_exhaustive]
    NotActive {
        /// The target's ID.
        id: u16,
        /// Why it cannot be reached.
        cause: Absence,
        #[doc(hidden)]
        about: About,
    },

    /// Response 148: the target ended before it confirmed every post.
    #[error(
        "response 148: target {} ended with {posts} posts unconfirmed; it may not have processed them",
        about.label(*id)
    )]
    #[non_exhaustive]
    Unconfirmed {
        /// The target's ID.
        id: u16,
        /// How many posts it had not released.
        posts: u64,
        #[doc(hidden)]
        about: About,
    },

    /// Response 151: all of the target's elements (NC) are in use.
    #[error("response 151: the target's command queue is full; try again, or raise its NC")]
    QueueFull,

    /// Response 152: the message is larger than the target allows (LU).
    #[error("response 152: {len} bytes exceed {}", describe_excess(*.limit, *.max))]
    #[non_exhaustive]
    TooLarge {
        /// The length asked for.
        len: usize,
        /// The target's limit.
        max: usize,
        /// Which limit it is.
        limit: Limit,
    },

    /// Response 200: this user may not do that.
    #[error("response 200: not permitted: {0}")]
    NotPermitted(String),

    /// Response 213: svcd is not running, or does not answer.
    #[error("response 213: {0}")]
    NoDaemon(String),

    /// Response 224: a call to another node got no reply. It has run once, or not at all.
    #[error(
        "response 224: no reply came from {} on another node; the call may have run, so check before you repeat it",
        if *id == 0 { "the target".into() } else { format!("target {id}") }
    )]
    #[non_exhaustive]
    NoReply {
        /// The target's ID.
        id: u16,
    },

    /// Response 253: the bytes are not a value of the type asked for.
    #[error("response 253: a message of {len} bytes is not a {type_name}, which has {size}")]
    #[non_exhaustive]
    WrongType {
        /// The length of the message.
        len: usize,
        /// The type asked for.
        type_name: &'static str,
        /// Its size.
        size: usize,
    },

    /// Response 253: the two ends state different [types](crate::typed). The text names both.
    #[error("response 253: {0}")]
    TypeMismatch(String),

    /// Response 253: a value could not be encoded, or a message decoded. No other is affected.
    #[error("response 253: {0}")]
    Codec(String),

    /// Response 254: the client kept an element for longer than the target's timeout
    /// (CT), and svcd took it back. The client can go on working.
    #[error(
        "response 254: the element was held past the target's timeout and was released; send and collect sooner, or raise its CT"
    )]
    Expired,

    /// Response 254: a lossless publisher has stopped waiting for this subscriber, which goes on
    /// from the oldest message that remains. The next sample counts the loss.
    #[error(
        "response 254: this subscriber read nothing for the publisher's timeout, and has missed {missed} messages; receive sooner, or raise that timeout"
    )]
    #[non_exhaustive]
    Overtaken {
        /// How many messages it has lost.
        missed: u64,
    },

    /// Response 255: a lossless publisher would have to wait for a subscriber.
    #[error("response 255: a subscriber is a whole backlog behind; wait, or raise the backlog")]
    Backlogged,

    /// Response 255: this subscriber holds its share of a publisher's log. It can go on once it drops samples.
    #[error(
        "response 255: this subscriber holds samples from 254 blocks of one publisher, or {share} bytes of them; drop some, or copy what you keep"
    )]
    #[non_exhaustive]
    HoldsTooMuch {
        /// The bytes that it may hold, beside its largest sample.
        share: usize,
    },

    /// Response 255: the target's attached buffers (NAB) have no room. On an elastic target, the
    /// requests in flight or this client's unread replies have reached its memory limit.
    #[error(
        "response 255: the target's attached buffers are full, or an elastic one's memory_limit is reached; drop the replies that you hold and try again, or raise its NAB or memory_limit"
    )]
    BuffersFull,

    /// The caller has cancelled its stream, or has gone.
    #[error("the caller has cancelled the stream")]
    Cancelled,

    /// The ID table already has an entry for this ID. See [`Force`](crate::Force).
    #[error("{}", about.describe_holder(*id, *pid, *stale))]
    #[non_exhaustive]
    IdInUse {
        /// The ID asked for.
        id: u16,
        /// The process that holds the entry.
        pid: u32,
        /// Whether that process has died.
        stale: bool,
        #[doc(hidden)]
        about: About,
    },

    /// Another target has taken this one's ID with FORCE.
    #[error("another target has taken this ID with FORCE")]
    ForcedOut,

    /// The target was [stopped](crate::Stopper), and has delivered all that was queued.
    #[error("the target has been stopped")]
    Stopped,

    /// The time given to a wait ran out.
    #[error("timed out")]
    TimedOut,

    /// The handle was made before a `fork`, and this is the child.
    #[error("this handle belongs to the parent process; make a new one after fork")]
    Forked,

    /// A parameter is out of range, or a handle was misused.
    #[error("{0}")]
    Invalid(String),

    /// The peer was built with another shared-memory layout.
    #[error(
        "this program has layout version {ours}, but its peer has version {theirs}; build both from one crossmem release"
    )]
    #[non_exhaustive]
    Version {
        /// This program's version.
        ours: u32,
        /// The peer's.
        theirs: u32,
    },

    /// A peer sent something that makes no sense.
    #[error("{0}")]
    Protocol(String),

    /// The operating system refused something, here or in svcd.
    #[error("cannot {action}: {cause}{}", advise(.action, .cause))]
    #[non_exhaustive]
    System {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
}

impl Error {
    /// Whether the message got to a target that has since ended or fallen silent, so that nobody
    /// knows if it has run. After any other response 148, it was never sent.
    pub fn may_have_run(&self) -> bool {
        match self {
            Self::NotActive { about, .. } => about.was_sent,
            _ => matches!(self, Self::Unconfirmed { .. } | Self::NoReply { .. }),
        }
    }

    #[cold]
    pub(crate) fn not_active(id: u16, cause: Absence) -> Self {
        Self::NotActive { id, cause, about: About::default() }
    }

    #[cold]
    pub(crate) fn unconfirmed(id: u16, posts: u64) -> Self {
        Self::Unconfirmed { id, posts, about: About::default() }
    }

    /// Whether the target had ended before the message could be sent.
    pub(crate) fn is_unsent(&self) -> bool {
        matches!(self, Self::NotActive { about, .. } if !about.was_sent)
    }

    pub(crate) fn after_sending(self) -> Self {
        self.with(|about| about.was_sent = true)
    }

    pub(crate) fn of_name(self, name: Option<&str>) -> Self {
        self.with(|about| about.texts = name.map(|name| Box::new((name.into(), String::new()))))
    }

    /// For an error that has its name.
    pub(crate) fn with_advice(self, advice: String) -> Self {
        self.with(|about| about.texts.iter_mut().for_each(|texts| texts.1.clone_from(&advice)))
    }

    fn with(mut self, change: impl FnOnce(&mut About)) -> Self {
        if let Self::NotActive { about, .. }
        | Self::Unconfirmed { about, .. }
        | Self::IdInUse { about, .. } = &mut self
        {
            change(about);
        }
        self
    }

    /// The response code, for the errors that have one.
    pub fn response(&self) -> Option<u16> {
        match self {
            Self::Rejected | Self::Failed { .. } => Some(22),
            Self::ReplyTooLarge { .. } => Some(53),
            Self::NotActive { .. } | Self::Unconfirmed { .. } => Some(148),
            Self::QueueFull => Some(151),
            Self::TooLarge { .. } => Some(152),
            Self::NotPermitted(_) => Some(200),
            Self::NoDaemon(_) => Some(213),
            Self::NoReply { .. } => Some(224),
            Self::WrongType { .. } | Self::TypeMismatch(_) | Self::Codec(_) => Some(253),
            Self::Expired | Self::Overtaken { .. } => Some(254),
            Self::BuffersFull | Self::Backlogged | Self::HoldsTooMuch { .. } => Some(255),
            _ => None,
        }
    }
}

/// What a message was too large for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The space that was loaned for the reply, or that a fixed target has.
    Buffers,
    /// An elastic target's `max_message`.
    MaxMessage,
    /// An elastic target's `memory_limit`.
    Memory,
    /// The most that a client's unread replies may take: `memory_limit`, and twice `max_message`.
    Ceiling,
    /// The 1 GiB of a topic's message.
    Topic,
}

fn describe_overflow(limit: Limit, bytes: usize) -> String {
    match limit {
        Limit::Buffers => format!(
            "does not fit the {bytes} that the caller reserved; the call has run, so reserve more for the next one, or make the target elastic and reserve nothing"
        ),
        Limit::MaxMessage | Limit::Topic => {
            format!("exceeds the target's max_message of {bytes}; the call has run")
        }
        Limit::Memory | Limit::Ceiling => format!(
            "finds no memory below the ceiling of {bytes} on the caller's unread replies; the call has run, so read replies sooner, or raise the target's memory_limit"
        ),
    }
}

fn describe_excess(limit: Limit, bytes: usize) -> String {
    match limit {
        Limit::Buffers => format!(
            "the target's largest message of {bytes}; send less, raise its NAB and LU, or make it elastic"
        ),
        Limit::MaxMessage => {
            format!("the target's max_message of {bytes}; send less, or raise that")
        }
        Limit::Memory | Limit::Ceiling => {
            format!("the target's memory_limit of {bytes}; send less, or raise that")
        }
        Limit::Topic => format!("a topic's largest message of {bytes}; publish it in parts"),
    }
}

/// Why a target cannot be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Absence {
    /// The ID table has no entry for it.
    NotRegistered,
    /// It is ending, and accepts nothing new (subcode 3).
    Ending,
    /// It has ended or died, or it has cut this client off.
    Gone,
    /// Another target has taken its ID.
    Replaced,
    /// It is on a node that cannot be reached. The call has not run, and the client can
    /// go on without connecting again.
    Unreachable,
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotRegistered => {
                "is not active; start it, or see `crossmem ids` for those that are"
            }
            Self::Ending => "is ending (subcode 3); connect again once it has restarted",
            Self::Gone => "is no longer active; connect again once it has restarted",
            Self::Unreachable => {
                "is on a node that cannot be reached; try again, or check NATS and both gateways"
            }
            Self::Replaced => "has been replaced; connect again to reach the new one",
        })
    }
}

/// What an error's message says beyond its fields.
#[derive(Debug, Default)]
pub struct About {
    /// The target's name, and any advice.
    texts: Option<Box<(String, String)>>,
    was_sent: bool,
}

impl About {
    fn label(&self, id: u16) -> String {
        self.texts.as_ref().map_or_else(|| id.to_string(), |texts| format!("{:?}", texts.0))
    }

    fn describe(&self, cause: Absence) -> String {
        match (self.texts.as_deref(), self.was_sent) {
            (None, false) => cause.to_string(),
            (None, true) => format!("{cause}; the call may have run"),
            (Some(_), true) => "has ended; the call may have run, so check before you repeat it".into(),
            (Some((_, advice)), false) if advice.is_empty() => {
                "is not active, and nothing was sent; start it, or see `crossmem ids` for those that are".into()
            }
            (Some((_, advice)), false) => format!("is not active, and nothing was sent; {advice}"),
        }
    }

    fn describe_holder(&self, id: u16, pid: u32, stale: bool) -> String {
        match &self.texts {
            Some(texts) => format!(
                "ADAM98: the name {:?} is in use by process {pid}; pick another, make both members, or force it",
                texts.0
            ),
            None if stale => format!(
                "ADAM98: ID {id} is still held for process {pid}, which ended abnormally; use FORCE=STALE to take it"
            ),
            None => format!(
                "ADAM98: ID {id} is in use by process {pid}; pick another ID, or use FORCE=YES to take it"
            ),
        }
    }
}

fn advise(action: &str, cause: &io::Error) -> &'static str {
    let names_call = action.ends_with("(2)");
    match cause.raw_os_error() {
        Some(libc::EPERM) if names_call => {
            "; the likely cause is a seccomp filter, as in a container; allow that call"
        }
        Some(libc::ENOSYS) if names_call => {
            "; the likely cause is a seccomp filter, as in a container, or else a kernel without that call; allow it, and use Linux 5.3 or later"
        }
        Some(libc::EMFILE | libc::ETOOMANYREFS) => "; raise the limit on descriptors (ulimit -n)",
        Some(libc::ENOMEM) => "; free memory, or raise ulimit -v or vm.max_map_count",
        Some(libc::EFBIG) => "; raise the limit on the size of files (ulimit -f)",
        _ => "",
    }
}

/// Says what was being done when the system refused.
pub trait Context<T> {
    /// `action` completes the sentence "cannot ...". If it ends with a system call, as in
    /// "with pidfd_open(2)", a refusal is put down to a filter.
    fn context(self, action: impl Into<String>) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, action: impl Into<String>) -> Result<T> {
        self.map_err(|cause| Error::System { action: action.into(), cause: cause.into() })
    }
}
