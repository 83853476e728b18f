"""Names, members, patience and a handler's failures."""

import asyncio
import contextlib
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import crossmem
from support import ID, is_asleep, running, until

NAME = "models/ü"


@contextlib.contextmanager
def served(handler, address=NAME, **options):
    with crossmem.Target(address) as target, ThreadPoolExecutor(1) as pool:
        server = pool.submit(target.serve, handler, **options)
        try:
            yield crossmem.Client(address)
        finally:
            target.stop()
            server.result()


def test_targets_are_listed_and_waited_for():
    with pytest.raises(crossmem.NotActive):
        crossmem.wait_for(NAME, timeout=0.25)
    with crossmem.Target(NAME, member=True) as one, crossmem.Target(NAME, member=True):
        crossmem.wait_for(NAME)
        assert (one.name, one.id, one.elastic) == (NAME, 0, True)
        assert [(t.name, t.member) for t in crossmem.targets()] == [(NAME, True)] * 2
        with pytest.raises(crossmem.NotActive, match="did you mean"):
            crossmem.Client("model/ü", patience=0.15)
    with pytest.raises(ValueError, match="all digits"):
        crossmem.Target("7")


@pytest.mark.parametrize("is_async", [False, True])
def test_a_client_outwaits_a_restart(is_async):
    with crossmem.Target(NAME):
        client = crossmem.Client(NAME, patience=60)
        pending = client.loan(1).call()
    with pytest.raises(crossmem.NotActive) as in_flight:
        pending.wait()
    with pytest.raises(crossmem.NotActive) as unsent:
        client.call(b"", timeout=0.25)
    assert (in_flight.value.may_have_run, unsent.value.may_have_run) == (True, False)
    call = (lambda data: asyncio.run(client.call_async(data))) if is_async else client.call
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(call, b"hello")
        with pytest.raises(TimeoutError):
            reply.result(timeout=0.25)
        with served(bytes):
            assert reply.result() == b"hello"


def test_ctrl_c_ends_the_wait_for_a_target():
    code = """
import signal, crossmem
signal.signal(signal.SIGINT, signal.default_int_handler)
print(flush=True)
crossmem.Client("nobody", patience=1e9)
"""
    with running([sys.executable, "-c", code]) as waiter:
        waiter.stdout.readline()
        until(lambda: is_asleep(waiter.pid))
        waiter.send_signal(signal.SIGINT)
        assert waiter.wait() == -signal.SIGINT


@pytest.mark.parametrize(("address", "options"), [(NAME, {}), (ID, {"catch": True})])
def test_a_failure_fails_that_message_alone(address, options, caplog):
    def invert(request):
        numbers = np.frombuffer(request.data, np.uint8)
        return b"%d" % (100 // int(numbers[0]))

    with served(invert, address, **options) as client:
        client.post(b"\0")
        with pytest.raises(crossmem.Failed) as failure:
            client.call(b"\0")
        assert failure.value.message.startswith("ZeroDivisionError")
        assert client.call(b"\4") == b"25"
    assert caplog.text.count("in invert") == 2


def test_a_generators_failure_ends_its_stream_alone():
    def count(request):
        yield b"one"
        yield "two"

    with served(count) as client:
        for _ in range(2):
            replies = client.stream(b"")
            assert next(replies) == b"one"
            with pytest.raises(crossmem.Failed, match="TypeError"):
                next(replies)


def test_a_reply_that_is_too_long_does_not_end_serve():
    def call_twice(client):
        with pytest.raises(crossmem.ReplyTooLarge):
            client.call(b"")
        assert len(client.call(b"", reply_size=161)) == 161

    with pytest.warns(RuntimeWarning, match="53"), served(lambda _: bytes(161), ID) as client:
        call_twice(client)


def test_an_abandoned_call_shows():
    with crossmem.Target(NAME) as target:
        pending = crossmem.Client(NAME).loan(0).call()
        request = target.receive()
        assert not request.abandoned
        pending.close()
        assert request.abandoned
        request.close()
