"""One call with many replies."""

import asyncio
import itertools
import queue
import threading

import pytest

import crossmem
from crossmem import Client, Target
from support import ID, serving


def count(request):
    return (str(number).encode() for number in range(int(bytes(request))))


class Endless:
    """Echoes calls, streams for ever, and says when a stream has ended."""

    def __init__(self):
        self.ends = queue.Queue()

    def __call__(self, request):
        return self.items(request) if request.is_stream else bytes(request)

    def items(self, request):
        try:
            yield from (request.data for _ in itertools.count())
        finally:
            self.ends.put(bytes(request))


def test_a_generator_streams():
    with serving(count) as client:
        assert list(client.stream(b"0")) == []
        assert list(client.stream(b"1000")) == [str(number).encode() for number in range(1000)]
        loan = client.loan(1)
        loan.data[:] = b"1"
        replies = loan.stream()
        assert (replies.receive(), replies.receive(), list(replies)) == (b"0", None, [])


def test_others_are_served_beside_a_stream_that_is_read_and_one_that_is_not():
    handler = Endless()
    with serving(handler) as client:
        stalled, flowing = client.stream(b"stalled"), client.stream(b"flowing")
        for _ in range(500):
            assert (client.call(b"hello"), next(flowing)) == (b"hello", b"flowing")
        assert list(itertools.islice(stalled, 500)) == [b"stalled"] * 500
        stalled.close()
        assert handler.ends.get(timeout=30) == b"stalled"
        del flowing
        assert handler.ends.get(timeout=30) == b"flowing"


def test_threads_that_serve_one_target_each_hear_of_their_own_streams():
    with Target(ID, elastic=True) as target, Client(ID) as client:
        servers = [threading.Thread(target=target.serve, args=(count,)) for _ in range(3)]
        for server in servers:
            server.start()
        try:
            for replies in [client.stream(b"2000", timeout=30) for _ in range(12)]:
                assert len(list(replies)) == 2000
        finally:
            target.stop()
            for server in servers:
                server.join()


def test_an_unread_stream_expires():
    handler = Endless()
    with serving(handler, client_timeout=0.2) as client:
        replies = client.stream(b"late")
        assert handler.ends.get(timeout=30) == b"late"
        with pytest.raises(crossmem.Expired):
            next(replies)
        assert list(replies) == []


def test_a_generator_that_raises_ends_its_stream_with_an_error():
    def fails(request):
        yield b"first"
        raise KeyError

    with Target(ID, elastic=True) as target, Client(ID) as client:
        replies = client.stream(b"", timeout=30)
        with pytest.raises(KeyError):
            target.serve(fails)
        assert next(replies) == b"first"
        with pytest.raises(crossmem.Rejected):
            next(replies)


def test_a_generator_runs_for_a_post_and_rejects_a_plain_call():
    has_run = threading.Event()

    def handler(request):
        yield b"ignored"
        has_run.set()

    with serving(handler) as client:
        with pytest.warns(RuntimeWarning, match="use `stream`"), pytest.raises(crossmem.Rejected):
            client.call(b"")
        client.post(b"")
        client.flush(timeout=30)
        assert has_run.is_set()


def test_a_queued_stream_is_served_after_a_stop():
    with Target(ID, elastic=True) as target, Client(ID) as client:
        replies = client.stream(b"3")
        target.stop()
        target.serve(count)
        assert list(replies) == [b"0", b"1", b"2"]


def test_a_stream_is_sent_by_hand():
    with Target(ID, elastic=True) as target, Client(ID) as client:
        replies = client.stream(b"ask", timeout=0)
        with pytest.raises(crossmem.TimedOut):
            next(replies)
        request = target.receive()
        with request.stream() as stream:
            while stream.try_send(request.data):
                pass
            with pytest.raises(crossmem.TimedOut):
                stream.send(b"more", timeout=0.01)
        assert list(replies) == [b"ask"] * 128

        client.stream(b"").close()
        stream = target.receive().stream()
        assert stream.cancelled
        with pytest.raises(crossmem.Cancelled):
            stream.send(b"")


def test_tasks_send_and_read_streams():
    async def send(request):
        with request.stream() as stream:
            for item in count(request):
                await stream.send_async(item)

    async def read(client):
        return [int(item) async for item in await client.stream_async(b"500")]

    async def main():
        with Target(ID, elastic=True) as target, Client(ID) as client:
            readers = asyncio.gather(read(client), read(client))
            await asyncio.gather(*[send(await target.receive_async()) for _ in range(2)])
            assert await readers == [list(range(500))] * 2

    asyncio.run(main())


def test_a_fixed_target_has_no_streams(client):
    with pytest.raises(ValueError, match="elastic"):
        client.stream(b"")
