"""Messages of any size, and views that outlive them."""

import asyncio
import ctypes
import warnings

import numpy as np
import pytest

import crossmem
from crossmem import Client, Target
from support import ID, command, is_registered, running, serving, until

MIB = 1 << 20


def test_nobody_sizes_a_request_or_a_reply():
    with serving(lambda request: bytes(request) * 3) as client:
        assert client.elastic
        for size in [0, 100, 5000, 20 * MIB]:
            data = np.random.default_rng(size).bytes(size)
            assert client.call(data) == data * 3

        def reserve_too_little():
            with pytest.raises(crossmem.ReplyTooLarge, match="the call has run") as refusal:
                client.call(bytes(1000), reply_size=1024)
            assert (refusal.value.needed, client.call(b"on")) == (3000, b"ononon")

        with pytest.warns(RuntimeWarning, match="reserved"):
            reserve_too_little()


def test_concurrent_calls_are_all_in_flight_at_once():
    async def main():
        with Target(ID, elastic=True) as target, Client(ID) as client:
            calls = asyncio.gather(*(client.call_async(bytes([n]) * 9000) for n in range(64)))
            for request in [await target.receive_async() for _ in range(64)]:
                request.reply(bytes(request)[:1] * MIB)
            assert await calls == [bytes([n]) * MIB for n in range(64)]

    asyncio.run(main())


def test_limits_are_named():
    with (
        Target(ID, elastic=True, memory_limit=MIB, max_message=MIB) as target,
        Client(ID) as client,
    ):
        with pytest.raises(crossmem.TooLarge, match="max_message"):
            client.loan(MIB + 1)
        with client.loan(MIB), pytest.raises(crossmem.BuffersFull, match="memory_limit"):
            client.post(bytes(MIB), timeout=0)
        calls = [client.loan(1).call() for _ in range(4)]
        for _ in range(3):
            target.receive().reply(bytes(MIB))
        with pytest.raises(crossmem.ReplyTooLarge, match="ceiling"):
            target.receive().loan_reply(MIB)
        with pytest.raises(crossmem.ReplyTooLarge, match="the call has run"):
            calls[3].wait()


def test_a_large_view_is_of_the_shared_memory_and_outlasts_the_reply():
    with Target(ID, elastic=True) as target, Client(ID) as client:
        loan = client.loan(MIB)
        address = np.frombuffer(loan.data).ctypes.data
        pending = loan.call()
        request = target.receive()
        numbers = np.frombuffer(request.data)
        ctypes.c_double.from_address(address).value = 21
        request.reply(numbers)
        assert np.frombuffer(pending.wait().data)[0] == 21
        client.post(bytes(MIB))
        assert numbers[0] == 21


@pytest.mark.parametrize("size", [64, 900 << 10])
def test_views_of_closed_posts_stall_nobody(size):
    frames = []
    with Target(ID, elastic=True, buffers=256) as target, Client(ID) as client:
        for number in range(100):
            client.post(bytes([number]) * size, timeout=30)
            with target.receive() as request:
                frames.append(np.frombuffer(request.data, np.uint8))
        client.flush(timeout=30)
    assert all((frame == number).all() for number, frame in enumerate(frames))


def test_views_of_replies_stall_nobody():
    with running(command("echo", ID, "--elastic", "--memory-limit", 4 * MIB)):
        until(lambda: is_registered(ID))
        client, arrays = Client(ID), []
        for number in range(100):
            loan = client.loan(MIB, timeout=30)
            loan.data[:] = bytes([number]) * MIB
            arrays.append(np.frombuffer(loan.call().wait().data, np.uint8))
    assert all((array == number).all() for number, array in enumerate(arrays))


def test_a_fixed_target_names_the_views_that_stall_it(client, target):
    client.post(b"frame")
    with target.receive() as request:
        frame = np.frombuffer(request.data, np.uint8)
    with pytest.raises(crossmem.TimedOut, match="views"):
        client.flush(timeout=0)
    with pytest.raises(crossmem.TimedOut, match="views"):
        target.receive(timeout=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning, match="views of closed messages"):
            target.receive()
    del frame
    with pytest.raises(crossmem.TimedOut, match=r"^timed out$"):
        target.receive(timeout=0)


def test_a_fixed_targets_client_names_the_views_that_stall_it(client, target):
    pending = client.loan(65536).call()
    target.receive().reply(bytes(65536))
    array = np.frombuffer(pending.wait().data)
    with pytest.raises(crossmem.BuffersFull, match="views"):
        client.loan(65536, timeout=0)

    async def main():
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            waiting = asyncio.ensure_future(client.loan_async(65536))
            while not heard:  # noqa: ASYNC110 (a warning sets no event)
                await asyncio.sleep(0.01)
        waiting.cancel()
        return str(heard[0].message)

    assert "views of closed messages" in asyncio.run(main())
    del array
    client.loan(65536, timeout=0)
