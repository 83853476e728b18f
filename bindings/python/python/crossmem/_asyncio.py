"""Runs the native module's waits on an asyncio event loop."""

import asyncio
import itertools
from collections.abc import AsyncIterator

from ._errors import Stopped
from ._native import Driver, Job, Operation, Request, Sample, Subscriber, Target

_STALL_SECONDS = 1

# Without a turn now and then, a task that never has to wait would starve the others.
_is_turn_due = itertools.cycle([False] * 63 + [True])

# A loop watches a driver only while it has sleepers, so closing either needs no clean-up.
_sleepers: dict[tuple[asyncio.AbstractEventLoop, Driver], int] = {}


async def complete(operation: Operation, driver: Driver) -> object:
    """No `await` follows the poll that gives the result, so cancelling cannot lose it."""
    try:
        if next(_is_turn_due):
            await asyncio.sleep(0)
        while (result := operation.poll()) is None:
            await (asyncio.sleep(0) if operation.is_woken() else _sleep(operation, driver))
        return result[0]
    finally:
        operation.close()


async def _sleep(operation: Operation, driver: Driver) -> None:
    loop = asyncio.get_running_loop()
    woken: asyncio.Future[None] = loop.create_future()

    def resume() -> None:
        if not woken.done():
            woken.set_result(None)

    def wake() -> None:
        if asyncio._get_running_loop() is loop:
            resume()
            return
        try:
            loop.call_soon_threadsafe(resume)
        except RuntimeError:
            # The loop was closed with this task asleep. Pass the wake-up on to another.
            operation.close()

    key = (loop, driver)
    if key not in _sleepers:
        loop.add_reader(driver.fileno(), driver.dispatch)
    _sleepers[key] = _sleepers.get(key, 0) + 1
    may_stall = driver.has_lingering_views()
    warning = loop.call_later(_STALL_SECONDS, driver.warn_of_views) if may_stall else None
    try:
        operation.on_wake(wake)
        await woken
    finally:
        if warning is not None:
            warning.cancel()
        _sleepers[key] -= 1
        if not _sleepers[key]:
            del _sleepers[key]
            loop.remove_reader(driver.fileno())


async def run_job(job: Job, may_wait: bool) -> object:
    if not may_wait:
        return job.run()
    try:
        return await asyncio.to_thread(job.run)
    finally:
        job.cancel()


async def requests(target: Target) -> AsyncIterator[Request]:
    try:
        while True:
            request = await target.receive_async()
            yield request
            request.close()
            if target.closed:
                break
    except Stopped:
        pass


async def samples(subscriber: Subscriber) -> AsyncIterator[Sample]:
    while not subscriber.closed:
        yield await subscriber.receive_async()
