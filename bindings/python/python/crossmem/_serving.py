"""A target's blocking loops."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ._errors import Error, ReplyTooLarge, Stopped
from ._failures import as_reply, fail
from ._streams import Streams

if TYPE_CHECKING:
    from ._native import Request, Target

    _Handler = Callable[[Any], Any]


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
    streams.catch, streams.pickles = catch, target.codec == "pickle"
    answer = _answer if target.codec is None else _answer_with_object
    try:
        try:
            while True:
                request = streams.next_request(target) if streams else target.receive()
                if request is not None:
                    _handle(request, answer, handler, streams)
                if target.closed:
                    break
        except Stopped:
            pass
        streams.finish()
    finally:
        streams.close()


def _handle(
    request: Request, answer: Callable[..., bool], handler: _Handler, streams: Streams
) -> None:
    is_streaming = False
    try:
        is_streaming = answer(request, handler, streams)
    except ReplyTooLarge as error:
        # The caller has been told, and must not end the server by reserving too little.
        warnings.warn(str(error), RuntimeWarning, stacklevel=1)
    except Exception as error:
        if not streams.catch:
            raise
        if streams.pickles and request.is_call:
            with contextlib.suppress(ValueError, Error):
                request.reply(as_reply(error))
        else:
            fail(request, error)
    finally:
        if not is_streaming:
            request.close()


def _answer_with_object(request: Request, handler: _Handler, streams: Streams) -> bool:
    try:
        value = request.value
    except Error as error:
        # No client can end the server with what it sends.
        request.fail(str(error))
        return False
    reply = handler(value)
    if isinstance(reply, Iterator):
        return streams.begin(request, reply)
    if request.is_call:
        request.reply(reply)
    return False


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
        reply = memoryview(reply).tobytes()
    else:
        return False
    request.reply(reply)
    return False
