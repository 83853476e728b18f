"""What `serve` does with a handler's exception."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

from ._errors import Error

if TYPE_CHECKING:
    from ._native import ReplyStream, Request


def fail(message: Request | ReplyStream, error: Exception) -> None:
    """Logs the traceback, and gives the caller its last line."""
    # Here, as most programs never need them.
    import logging
    import traceback

    logging.getLogger("crossmem").error("a handler has failed", exc_info=error)
    text = "".join(traceback.format_exception_only(error)).strip()
    # They may hold arrays that refer to the request.
    traceback.clear_frames(error.__traceback__)
    # The handler may have finished the request, or kept a view that stands in the way.
    with contextlib.suppress(ValueError, BufferError, Error):
        message.fail(text.encode(errors="replace").decode())
