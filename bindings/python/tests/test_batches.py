"""Many messages at once, to a target and on a topic."""

import asyncio

import numpy as np
import pytest

import crossmem

PATIENCE = 20
SENT = [b"one", bytearray(), np.arange(100), memoryview(b"four")]
BYTES = [bytes(message) for message in SENT]


def test_a_batch_arrives_one_by_one_or_at_once():
    with crossmem.Target(7) as target, crossmem.Client(7) as client:
        client.post_batch(iter(SENT))
        client.post_batch([])
        asyncio.run(client.post_batch_async(SENT))
        assert client.unconfirmed == 8
        assert [bytes(target.receive(timeout=PATIENCE)) for _ in SENT] == BYTES
        assert target.receive(timeout=PATIENCE).batch(most=1) == BYTES[:1]
        with target.receive(timeout=PATIENCE) as request:
            assert request.batch() == BYTES[1:]
            assert client.unconfirmed == 4
        client.flush(timeout=PATIENCE)


def test_single_posts_are_gathered_up_to_a_call():
    with crossmem.Target("gather") as target, crossmem.Client("gather") as client:
        for message in SENT:
            client.post(message)
        pending = client.loan(0).call()
        client.post(b"later")
        assert target.receive(timeout=PATIENCE).batch() == BYTES
        call = target.receive(timeout=PATIENCE)
        assert call.batch() == [b""]
        call.reply(b"done")
        assert bytes(pending.wait(timeout=PATIENCE)) == b"done"


def test_a_faulty_batch_sends_nothing():
    with crossmem.Target(7) as target, crossmem.Client(7) as client:
        for faulty in (b"one message", [b"bytes", "text"], None):
            with pytest.raises(TypeError):
                client.post_batch(faulty)
        with pytest.raises(crossmem.TooLarge):
            client.post_batch([bytes(4096)] * 16)
        client.post(b"only")
        request = target.receive(timeout=PATIENCE)
        with pytest.raises(ValueError, match="at least one"):
            request.batch(0)
        assert request.batch() == [b"only"]


def test_a_topic_counts_each_message_of_a_batch():
    with crossmem.Publisher("ticks") as publisher, crossmem.Subscriber("ticks") as subscriber:
        publisher.publish_batch(SENT)
        asyncio.run(publisher.publish_batch_async(SENT))
        assert subscriber.batch(subscriber.receive(timeout=PATIENCE)) == BYTES
        assert subscriber.batch(subscriber.receive(timeout=PATIENCE), most=3) == BYTES[:3]
        last = subscriber.receive(timeout=PATIENCE)
        assert (bytes(last), last.sequence, last.missed) == (b"four", 7, 0)
