"""Publishers and subscribers."""

import asyncio
import gc
import select
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import crossmem

BACKLOG = 65536


def test_arrays_are_read_only_views_that_outlive_everything():
    subscriber = crossmem.Subscriber("camera")
    publisher = crossmem.Publisher("camera", backlog=BACKLOG)
    assert publisher.wait_for_subscribers(1, timeout=5) == publisher.subscribers == 1
    publisher.publish(np.arange(10_000))
    with subscriber.receive(timeout=5) as sample:
        array = np.frombuffer(sample.data, np.int64)
    with pytest.raises(ValueError, match="read-only"):
        array[0] = 1
    with pytest.raises(ValueError, match="closed"):
        bytes(sample)
    for _ in range(100):
        publisher.publish(np.zeros(10_000))
    sample = subscriber.receive()
    assert sample.missed == sample.sequence - 1 == subscriber.missed > 0
    [topic] = crossmem.topics()
    assert (topic.name, topic.publishers, topic.messages) == ("camera", 1, 101)
    del publisher, subscriber, sample
    gc.collect()
    assert (array == np.arange(10_000)).all()


def test_a_loan_is_published_in_part_and_never_under_a_view():
    publisher = crossmem.Publisher("state", retain=1)
    loan = publisher.loan(100)
    part = loan.data[:5]
    part[:] = b"hello"
    with pytest.raises(BufferError):
        loan.publish()
    del part
    loan.publish(5)
    subscriber = crossmem.Subscriber("state", latest=True)
    assert bytes(subscriber.receive(timeout=0)) == b"hello"
    with pytest.raises(crossmem.TimedOut):
        subscriber.receive(timeout=0)
    with pytest.raises(crossmem.TooLarge):
        publisher.loan(2**30 + 1)


def test_a_lossless_publisher_waits_and_then_overtakes():
    subscriber = crossmem.Subscriber("log")
    publisher = crossmem.Publisher("log", lossless=True, client_timeout=1, backlog=BACKLOG)
    for _ in range(2):
        publisher.publish(bytes(40_000))
    with pytest.raises(crossmem.Backlogged):
        publisher.publish(bytes(40_000), timeout=0.01)
    for _ in range(8):
        publisher.publish(bytes(40_000))
    with pytest.raises(crossmem.Expired) as overtaken:
        subscriber.receive(timeout=5)
    assert subscriber.receive().missed == overtaken.value.missed == 8


def test_select_waits_on_either_end():
    publisher = crossmem.Publisher("news")
    publisher.arm()
    subscriber = crossmem.Subscriber("news")
    assert select.select([publisher], [], [], 20)[0] == [publisher]
    with pytest.raises(crossmem.TimedOut):
        subscriber.receive(timeout=0)
    subscriber.arm()
    assert select.select([subscriber], [], [], 0)[0] == []
    publisher.publish(b"")
    assert select.select([subscriber], [], [], 0)[0] == [subscriber]


def test_closing_ends_another_threads_loop():
    subscriber = crossmem.Subscriber("news")
    with ThreadPoolExecutor(1) as pool:
        samples = pool.submit(list, subscriber)
        subscriber.close()
        assert samples.result() == []


def test_tasks_wait_for_subscribers_room_and_messages():
    async def send(publisher):
        await publisher.wait_for_subscribers_async()
        for number in range(200):
            await publisher.publish_async(bytes([number]) * 5000)
        (await publisher.loan_async(0)).publish()

    async def main():
        sender = asyncio.create_task(send(crossmem.Publisher("t", lossless=True, backlog=BACKLOG)))
        await asyncio.sleep(0)
        numbers = []
        with crossmem.Subscriber("t") as subscriber:
            async for sample in subscriber:
                numbers.extend(sample.data[:1])
                if not sample.data:
                    subscriber.close()
        await sender
        return numbers

    assert asyncio.run(main()) == list(range(200))
