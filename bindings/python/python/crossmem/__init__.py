"""Zero-copy calls and posts between the processes of one Linux machine.

A `Target` serves an ID, a `Client` calls it, and a `Nucleus` logs commands to a hub.
All need the daemon: run `python -m crossmem svcd`, or embed it with `Svcd`.
"""

from ._errors import (
    BuffersFull,
    Error,
    Expired,
    ForcedOut,
    Forked,
    IdInUse,
    NoDaemon,
    NoReply,
    NotActive,
    NotPermitted,
    QueueFull,
    Rejected,
    ReplyTooLarge,
    Stopped,
    TimedOut,
    TooLarge,
    Unconfirmed,
)
from ._native import (
    Client,
    Counts,
    Loan,
    Nucleus,
    Peer,
    Pending,
    Reply,
    ReplyLoan,
    Request,
    Svcd,
    Target,
)

__all__ = [
    "BuffersFull",
    "Client",
    "Counts",
    "Error",
    "Expired",
    "ForcedOut",
    "Forked",
    "IdInUse",
    "Loan",
    "NoDaemon",
    "NoReply",
    "NotActive",
    "NotPermitted",
    "Nucleus",
    "Peer",
    "Pending",
    "QueueFull",
    "Rejected",
    "Reply",
    "ReplyLoan",
    "ReplyTooLarge",
    "Request",
    "Stopped",
    "Svcd",
    "Target",
    "TimedOut",
    "TooLarge",
    "Unconfirmed",
]
