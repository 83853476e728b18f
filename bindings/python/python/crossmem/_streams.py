"""The generators that `serve` has under way. They take turns, on its one thread."""

from __future__ import annotations

import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING

from ._errors import Cancelled, Expired, ReplyTooLarge
from ._failures import as_reply, fail

if TYPE_CHECKING:
    from ._native import Request, Target

# So that neither a flood of messages nor a quick generator keeps the other waiting.
_MESSAGES_PER_ITEM = 32
# How long streams may go on once their target has stopped. A generator need never end.
_GRACE_SECONDS = 5
_RETRY_SECONDS = 0.001


class _Stream:
    def __init__(self, request: Request, items: Iterator[object]) -> None:
        self._request, self._items = request, items
        # A post's generator is run for its effects alone.
        self.replies = request.stream() if request.is_call else None
        self._unsent: list[object] = []
        self._has_raised = self.has_ended = False

    def step(self, catch: bool, pickles: bool) -> bool:
        """Makes and sends one item. False if the caller has no room for it."""
        try:
            return self._step()
        except Exception as error:
            if not catch:
                raise
            if pickles and self.replies is not None and not self._has_raised:
                self._unsent, self._has_raised = [as_reply(error)], True
            else:
                fail(self.replies or self._request, error)
                self.has_ended = True
            return True

    def _step(self) -> bool:
        if not self._unsent:
            try:
                self._unsent.append(next(iter(()) if self._has_raised else self._items))
            except StopIteration:
                if self.replies is not None:
                    self.replies.finish()
                self.has_ended = True
                return True
        try:
            if self.replies is not None and not self.replies.try_send(self._unsent[0]):
                return False
        except (Cancelled, Expired):
            self.has_ended = True
        except ReplyTooLarge as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=1)
            self.has_ended = True
        self._unsent.clear()
        return True

    def close(self, catch: bool) -> None:
        try:
            if isinstance(self._items, Generator):
                self._items.close()
        except Exception as error:
            if not catch:
                raise
            fail(self.replies or self._request, error)
        finally:
            if self.replies is not None:
                self.replies.close()
            self._request.close()


class Streams(deque[_Stream]):
    """In the order of their turns."""

    _messages_left = 0
    catch = False
    """Whether an exception fails one request, rather than end them all."""
    pickles = False
    """Whether its caller then gets the exception itself."""

    def begin(self, request: Request, items: Iterator[object]) -> bool:
        """False if the caller takes no stream."""
        if request.is_call and not request.is_stream:
            why = "a call is rejected, as its handler streams; the client must use `stream`"
            warnings.warn(why, RuntimeWarning, stacklevel=1)
            return False
        self.append(_Stream(request, items))
        return True

    def next_request(self, target: Target) -> Request | None:
        """Sends an item if one is due, and waits only if none can be sent."""
        refused = []
        if self._messages_left == 0:
            self._messages_left = _MESSAGES_PER_ITEM
            if not self._step():
                refused = [stream.replies for stream in self if stream.replies is not None]
        request = None if target.closed else target._receive_or_room(refused)
        self._messages_left = 0 if request is None else self._messages_left - 1
        return request

    def _step(self) -> bool:
        """Gives the turn to the next that can go on. False if none can."""
        for _ in range(len(self)):
            self.rotate(-1)
            if self[-1].step(self.catch, self.pickles):
                if self[-1].has_ended:
                    self.pop().close(self.catch)
                return True
        return False

    def finish(self) -> None:
        end = time.monotonic() + _GRACE_SECONDS
        while self and time.monotonic() < end:
            if not self._step():
                time.sleep(_RETRY_SECONDS)

    def close(self) -> None:
        while self:
            self.pop().close(self.catch)
