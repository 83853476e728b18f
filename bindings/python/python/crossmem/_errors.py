"""The exceptions. The native module finds them by name."""


class Error(Exception):
    """A failure in crossmem."""

    response: int | None = None
    """The response code, if there is one."""

    may_have_run: bool = False
    """Whether the message got to a target that then ended or fell silent."""


class Rejected(Error):
    """The target closed the call without replying."""

    response = 22


class Failed(Rejected):
    """The target's handler failed. The call has run."""

    message: str
    """What the target said."""


class ReplyTooLarge(Error):
    """The reply exceeds the caller's reservation or a target's limit. The call has run."""

    response = 53
    needed: int
    """The `reply_size` that it would have taken."""


class NotActive(Error):
    """The target is absent, ending, dead or replaced."""

    response = 148


class Unconfirmed(NotActive):
    """The target ended before it had confirmed every post."""

    may_have_run = True
    posts: int
    """How many it may not have processed."""


class QueueFull(Error):
    """All of the target's elements were in use until the timeout."""

    response = 151


class TooLarge(Error):
    """The message exceeds the target's `max_message` or `memory_limit`, or a topic's 1 GiB."""

    response = 152


class NotPermitted(Error):
    """The installation, the ID or a pickle is another user's."""

    response = 200


class NoDaemon(Error):
    """svcd is not running, or does not answer."""

    response = 213


class NoReply(Error):
    """A call to another machine got no reply. It may have run."""

    response = 224
    may_have_run = True


class TypeMismatch(Error):
    """The two ends state different codecs or types."""

    response = 253


class Undecodable(Error):
    """A message is not what its codec writes. No other is affected."""

    response = 253


class Expired(Error):
    """A loan, a reply or a stream was left past the target's `client_timeout`."""

    response = 254


class Overtaken(Expired):
    """A lossless publisher has stopped waiting for this subscriber, which can go on."""

    missed: int
    """How many messages it has lost. The next sample counts them too."""


class BuffersFull(Error):
    """The target's buffers or `memory_limit` had no room until the timeout."""

    response = 255


class Backlogged(BuffersFull):
    """A subscriber of a lossless publisher was a whole backlog behind until the timeout."""


class HoldsTooMuch(BuffersFull):
    """This subscriber holds its share of a publisher's log. It can go on once it drops samples."""


class Cancelled(Error):
    """The caller has cancelled its stream, or has gone."""


class IdInUse(Error):
    """The name or the ID is taken."""

    pid: int
    """The process that holds it, or did."""


class ForcedOut(Error):
    """Another target has taken this one's ID."""


class Stopped(Error):
    """The target was stopped, and has delivered all that was queued."""


class TimedOut(Error, TimeoutError):
    """The time given to a wait ran out."""


class WorkerDied(Error):
    """A pool's worker ended while it ran this task, and is replaced."""

    may_have_run = True
    exitcode: int | None
    """As `multiprocessing` gives it: negative for a signal."""


class Forked(Error):
    """The object belongs to the parent process."""
