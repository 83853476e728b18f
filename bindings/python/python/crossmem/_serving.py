"""A target's blocking loops."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ._errors import Stopped

if TYPE_CHECKING:
    from ._native import Request, Target, _Data


def requests(target: Target) -> Iterator[Request]:
    while True:
        try:
            request = target.receive()
        except Stopped:
            return
        yield request
        # The caller's variable would keep a post unconfirmed until the next one came.
        request.close()
        if target.closed:
            return


def serve(target: Target, handler: Callable[[Request], _Data | None]) -> None:
    for request in requests(target):
        with request:
            _answer(request, handler)


def _answer(request: Request, handler: Callable[[Request], _Data | None]) -> None:
    reply = handler(request)
    if reply is None or not request.is_call:
        return
    try:
        request.reply(reply)
    except BufferError:
        # The reply may itself be the array that refers to the request.
        reply = memoryview(reply).tobytes()  # type: ignore[arg-type]
    else:
        return
    request.reply(reply)
