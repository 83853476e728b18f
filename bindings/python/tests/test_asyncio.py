"""Tasks, and cancelling them."""

import asyncio
import contextlib
import random
import threading
import time

import pytest

import crossmem
from crossmem import Client, Target
from support import ELEMENTS, ID, assert_no_element_is_held, fill_queue


async def shout(target: Target) -> None:
    async for request in target:
        if request.is_call:
            request.reply(bytes(request).upper())


async def cancel_after(task: asyncio.Task[object], turns: int) -> None:
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize("wait", ["adaptive", "sleep"])
def test_more_calls_than_elements_need_no_thread(wait: str) -> None:
    async def main(client: Client, target: Target) -> None:
        server = asyncio.create_task(shout(target))
        replies = await asyncio.gather(*(client.call_async(b"a%d" % n) for n in range(300)))
        assert replies == [b"A%d" % n for n in range(300)]
        assert await client.post_async(b"") is None
        assert await client.flush_async() is None
        assert threading.active_count() == 1
        target.close()
        await server

    with Target(ID, elements=ELEMENTS, wait=wait) as target, Client(ID, wait=wait) as client:
        asyncio.run(main(client, target))


def test_cancelled_receives_lose_nothing(client: Client, target: Target) -> None:
    async def main() -> None:
        dice = random.Random(1)
        for number in range(300):
            task = asyncio.create_task(target.receive_async())
            for _ in range(dice.randrange(12)):
                await asyncio.sleep(0)
            client.post(b"%d" % number)
            await cancel_after(task, dice.randrange(4))
            with target.receive(timeout=30) if task.cancelled() else task.result() as request:
                assert bytes(request) == b"%d" % number

    asyncio.run(main())
    assert_no_element_is_held(client)


def test_cancelled_calls_leak_nothing(client: Client, target: Target) -> None:
    async def main() -> None:
        dice = random.Random(2)
        server = asyncio.create_task(shout(target))
        calls = [asyncio.create_task(client.call_async(b"x")) for _ in range(300)]
        await asyncio.gather(*(cancel_after(call, dice.randrange(30)) for call in calls))
        assert any(call.cancelled() for call in calls)
        assert all(call.cancelled() or call.result() == b"X" for call in calls)
        assert await client.call_async(b"last") == b"LAST"
        await cancel_after(server, 0)

    asyncio.run(main())
    assert_no_element_is_held(client)


def test_a_cancelled_post_is_not_sent(client: Client, target: Target) -> None:
    fill_queue(client)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(client.post_async(b"late"), 0.02))
    target.stop()
    assert [bytes(request) for request in target] == [b"filler"] * ELEMENTS


def test_a_cancelled_wait_resumes_on_another_loop(client: Client, target: Target) -> None:
    pending = asyncio.run(client.loan_async(1)).call()
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(pending.wait_async(), 0.02))

    async def main() -> bytes:
        asyncio.get_running_loop().call_later(0.02, lambda: target.receive().reply(b"late"))
        return bytes(await pending.wait_async())

    assert asyncio.run(main()) == b"late"


def test_another_thread_wakes_a_task(client: Client) -> None:
    loans = [client.loan(1) for _ in range(ELEMENTS)]

    async def main() -> crossmem.Loan:
        asyncio.get_running_loop().call_later(0.02, thread.start)
        return await client.loan_async(3)

    thread = threading.Thread(target=loans.clear)
    assert len(asyncio.run(main(), debug=True).data) == 3
    thread.join()


def test_a_task_that_never_waits_lets_others_run(client: Client) -> None:
    async def main() -> None:
        has_run = asyncio.Event()
        asyncio.get_running_loop().call_soon(has_run.set)
        for _ in range(100):
            await client.flush_async()
        assert has_run.is_set()

    asyncio.run(main())


def test_a_waiting_task_sleeps(target: Target) -> None:
    async def main() -> float:
        started = time.thread_time()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(target.receive_async(), 0.3)
        return time.thread_time() - started

    assert asyncio.run(main()) < 0.05
