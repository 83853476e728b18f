"""Zero-copy calls, posts and topics between the processes of one Linux machine.

A `Target` serves a name or an ID, a `Client` calls it, and a `Nucleus` logs commands to a hub.
A `Publisher` writes the messages of a topic, and any number of `Subscriber`s read them.
A name needs no set-up. An ID needs the daemon: run `crossmem svcd`, or embed `Svcd`.
With `codec=`, messages are objects. `ProcessPoolExecutor` replaces the standard one.
"""

import atexit

from . import _daemon, _native
from ._errors import (
    Backlogged,
    BuffersFull,
    Cancelled,
    Error,
    Expired,
    Failed,
    ForcedOut,
    Forked,
    HoldsTooMuch,
    IdInUse,
    NoDaemon,
    NoReply,
    NotActive,
    NotPermitted,
    Overtaken,
    QueueFull,
    Rejected,
    ReplyTooLarge,
    Stopped,
    TimedOut,
    TooLarge,
    TypeMismatch,
    Unconfirmed,
    Undecodable,
    WorkerDied,
)
from ._native import (
    Client,
    Counts,
    Loan,
    Nucleus,
    Peer,
    Pending,
    Publisher,
    Replies,
    Reply,
    ReplyLoan,
    ReplyStream,
    Request,
    Sample,
    SampleLoan,
    Subscriber,
    Svcd,
    Target,
    TargetInfo,
    TopicInfo,
    targets,
    topics,
    wait_for,
)

__all__ = [
    "Backlogged",
    "BuffersFull",
    "Cancelled",
    "Client",
    "Counts",
    "Error",
    "Expired",
    "Failed",
    "ForcedOut",
    "Forked",
    "HoldsTooMuch",
    "IdInUse",
    "Loan",
    "NoDaemon",
    "NoReply",
    "NotActive",
    "NotPermitted",
    "Nucleus",
    "Overtaken",
    "Peer",
    "Pending",
    "ProcessPoolExecutor",
    "Publisher",
    "QueueFull",
    "Rejected",
    "Replies",
    "Reply",
    "ReplyLoan",
    "ReplyStream",
    "ReplyTooLarge",
    "Request",
    "Sample",
    "SampleLoan",
    "Stopped",
    "Subscriber",
    "Svcd",
    "Target",
    "TargetInfo",
    "TimedOut",
    "TooLarge",
    "TopicInfo",
    "TypeMismatch",
    "Unconfirmed",
    "Undecodable",
    "WorkerDied",
    "targets",
    "topics",
    "wait_for",
]

_daemon.bring()
atexit.register(_native.expect_exit)

# As `typing` has it, which would take longer to import than this package.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from ._executor import ProcessPoolExecutor
else:

    def __getattr__(name: str) -> type:
        if name != "ProcessPoolExecutor":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._executor import ProcessPoolExecutor

        return ProcessPoolExecutor
