"""A pool's worker. It calls its parent with each outcome, and gets the next task in reply."""

from __future__ import annotations

import io
import logging
import os
import pickle
import socket
from collections.abc import Callable
from concurrent.futures.process import _ExceptionWithTraceback
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from typing import Any

from ._errors import Error, Rejected, ReplyTooLarge
from ._native import Client, end_with, join_pool

Parts = tuple[bytes, list[Any]]
"""A pickle, and its buffers."""

NOTHING: Parts = (b"", [])
"""From a worker, no outcome. To one, that it should end."""

# A call keeps its memory until the next task comes, so a larger outcome is posted ahead of it.
_LARGEST_IN_CALL = 65_536


def dump(value: object) -> Parts:
    file = io.BytesIO()
    buffers: list[Any] = []
    # This pickler also knows sockets, connections and what libraries have registered.
    ForkingPickler(file, 5, True, buffers.append).dump(value)
    return file.getvalue(), buffers


def load(parts: Parts) -> Any:
    return pickle.loads(parts[0], buffers=parts[1])


def work(
    parent: int,
    door: socket.socket,
    begun: Connection | None,
    initializer: Callable[..., object] | None,
    initargs: tuple[Any, ...],
) -> None:
    """`begun` is an eventfd that counts the tasks, if dead workers are replaced."""
    try:
        end_with(parent)
    except ProcessLookupError:
        return
    try:
        if initializer is not None:
            initializer(*initargs)
    except BaseException:
        logging.getLogger("concurrent.futures").critical("Exception in initializer:", exc_info=True)
        return
    try:
        with door:
            client = join_pool(door.fileno())
        report: Parts | None = NOTHING
        while report is not None:
            report = _step(client, report, begun)
    except Error:
        # The pool has ended, and its futures know.
        return


def _step(client: Client[Any], report: Parts, begun: Connection | None) -> Parts | None:
    try:
        task = client.call(report)
    except (Rejected, ReplyTooLarge):
        # The task could not be sent, and has failed in the parent.
        return NOTHING
    if not task[0]:
        return None
    if begun is not None:
        os.eventfd_write(begun.fileno(), 1)
    call = None
    try:
        call = function, args, kwargs = load(task)
        del task
        return _send_ahead_if_large(client, dump((True, function(*args, **kwargs))))
    except BaseException as error:
        if call is None and begun is None:
            # As in the standard pool, a task that does not unpickle breaks it.
            raise
        return _send_ahead_if_large(client, _dump_failure(error))


def _dump_failure(error: BaseException) -> Parts:
    def failure(error: BaseException) -> Parts:
        return dump((False, _ExceptionWithTraceback(error, error.__traceback__)))  # type: ignore[arg-type]

    try:
        return failure(error)
    except BaseException as second:
        return failure(second)


def _send_ahead_if_large(client: Client[Any], parts: Parts) -> Parts:
    if len(parts[0]) + sum(memoryview(buffer).nbytes for buffer in parts[1]) <= _LARGEST_IN_CALL:
        return parts
    client.post(parts)
    return NOTHING
