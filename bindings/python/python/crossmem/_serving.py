"""A target's blocking loops."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ._errors import ReplyTooLarge, Stopped
from ._failures import fail
from ._streams import Streams

if TYPE_CHECKING:
    from ._native import Request, Target, _Data

    _Handler = Callable[[Request], _Data | Iterator[_Data] | None]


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


def serve(target: Target, handler: _Handler, catch: bool) -> None:
    streams = Streams()
    streams.catch = catch
    try:
        try:
            while True:
                request = streams.next_request(target) if streams else target.receive()
                if request is not None:
                    _handle(request, handler, streams)
                if target.closed:
                    break
        except Stopped:
            pass
        streams.finish()
    finally:
        streams.close()


def _handle(request: Request, handler: _Handler, streams: Streams) -> None:
    is_streaming = False
    try:
        is_streaming = _answer(request, handler, streams)
    except ReplyTooLarge as error:
        # The caller has been told, and must not end the server by reserving too little.
        warnings.warn(str(error), RuntimeWarning, stacklevel=1)
    except Exception as error:
        if not streams.catch:
            raise
        fail(request, error)
    finally:
        if not is_streaming:
            request.close()


def _answer(request: Request, handler: _Handler, streams: Streams) -> bool:
    """Whether a stream has taken the request over."""
    reply = handler(request)
    if reply is None:
        return False
    if type(reply) is not bytes and isinstance(reply, Iterator):
        return streams.begin(request, reply)
    if not request.is_call:
        return False
    try:
        request.reply(reply)
    except BufferError:
        # The reply may itself be the array that refers to the request.
        reply = memoryview(reply).tobytes()  # type: ignore[arg-type]
    else:
        return False
    request.reply(reply)
    return False
