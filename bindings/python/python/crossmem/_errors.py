"""The exceptions. The native module finds them by name."""


class Error(Exception):
    """A failure in crossmem."""

    response: int | None = None
    """The response code, if there is one."""


class Rejected(Error):
    """The target closed the call without replying."""

    response = 22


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

    posts: int
    """How many it may not have processed."""


class QueueFull(Error):
    """All of the target's elements were in use until the timeout."""

    response = 151


class TooLarge(Error):
    """The message exceeds the target's `max_message` or `memory_limit`."""

    response = 152


class NotPermitted(Error):
    """The installation or the ID is another user's."""

    response = 200


class NoDaemon(Error):
    """svcd is not running, or does not answer."""

    response = 213


class NoReply(Error):
    """A call to another machine got no reply. It may have run."""

    response = 224


class Expired(Error):
    """A loan, a reply or a stream was left past the target's `client_timeout`."""

    response = 254


class BuffersFull(Error):
    """The target's buffers or `memory_limit` had no room until the timeout."""

    response = 255


class Cancelled(Error):
    """The caller has cancelled its stream, or has gone."""


class IdInUse(Error):
    """The ID table already has an entry for the ID."""

    pid: int
    """The process that holds it, or did."""


class ForcedOut(Error):
    """Another target has taken this one's ID."""


class Stopped(Error):
    """The target was stopped, and has delivered all that was queued."""


class TimedOut(Error, TimeoutError):
    """The time given to a wait ran out."""


class Forked(Error):
    """The object belongs to the parent process."""
