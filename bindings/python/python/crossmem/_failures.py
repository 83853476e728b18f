"""What `serve` does with a handler's exception."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

from ._errors import Error

if TYPE_CHECKING:
    from ._native import ReplyStream, Request

# The other imports are in the functions, as most programs never need them.


def fail(message: Request | ReplyStream, error: Exception) -> None:
    """Logs the traceback, and gives the caller its last line."""
    import traceback

    _log(error)
    text = "".join(traceback.format_exception_only(error)).strip()
    # They may hold arrays that refer to the request.
    traceback.clear_frames(error.__traceback__)
    # The handler may have finished the request, or kept a view that stands in the way.
    with contextlib.suppress(ValueError, BufferError, Error):
        message.fail(text.encode(errors="replace").decode())


def as_reply(error: Exception) -> object:
    """Logs the traceback, and gives what a caller that unpickles will raise."""
    from ._pickling import Raised

    _log(error)
    return Raised(error)


def _log(error: Exception) -> None:
    import logging

    logging.getLogger("crossmem").error("a handler has failed", exc_info=error)
