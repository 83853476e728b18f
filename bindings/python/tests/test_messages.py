"""Calls, posts, options and errors."""

import ctypes
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pytest

import crossmem
from crossmem import Client, Target
from support import ID, assert_no_element_is_held, fill_queue


def test_threads_share_a_client_and_a_target(client: Client, target: Target) -> None:
    messages = [bytes([size % 256]) * size for size in range(0, 3000, 7)]
    with ThreadPoolExecutor(6) as pool:
        servers = [pool.submit(target.serve, lambda request: request.data) for _ in range(2)]
        try:
            assert list(pool.map(client.call, messages)) == messages
        finally:
            target.stop()
    assert [server.result() for server in servers] == [None, None]


def test_iterating_confirms_each_post_and_ends_after_stop(client: Client, target: Target) -> None:
    for data in (b"a", bytearray(b"b"), memoryview(b"xc")[1:], np.array([[100]], np.uint8)):
        client.post(data)
    target.stop()
    seen = [(request, bytes(request), client.unconfirmed) for request in target]
    assert [entry[1:] for entry in seen] == [(b"a", 4), (b"b", 3), (b"c", 2), (b"d", 1)]
    client.flush()
    with pytest.raises(crossmem.Stopped):
        target.receive()


def test_a_request_names_its_sender(target: Target) -> None:
    with Client(ID, job="BILLING") as client:
        client.post(b"")
        with target.receive() as request:
            sender = request.sender
            assert (sender.pid, sender.uid, sender.job) == (os.getpid(), os.geteuid(), "BILLING")
            assert [peer.connection for peer in target.clients()] == [sender.connection]
            with pytest.raises(ValueError, match="a post takes no reply"):
                request.reply(b"")


def test_a_reply_can_be_waited_for_again(client: Client, target: Target) -> None:
    loan = client.loan(8, reply_size=1000)
    loan.data[:] = b"abcdefgh"
    pending = loan.call(3)
    with pytest.raises(TimeoutError):
        pending.wait(timeout=0.01)
    request = target.receive()
    assert request.data == b"abc"
    request.reply(b"r" * 1000)
    assert bytes(pending.wait()) == b"r" * 1000
    with pytest.raises(ValueError, match="collected"):
        pending.wait()
    assert_no_element_is_held(client)


def test_errors_carry_their_response(client: Client, target: Target) -> None:
    def response(error: type[crossmem.Error], step: Any, *arguments: Any, **options: Any) -> Any:
        with pytest.raises(error) as caught:
            step(*arguments, **options)
        copy = pickle.loads(pickle.dumps(caught.value))
        assert f"response {copy.response}:" in str(copy)
        return copy

    pending = client.loan(1).call()
    target.receive().close()
    assert response(crossmem.Rejected, pending.wait).response == 22
    pending = client.loan(1).call()
    assert response(crossmem.ReplyTooLarge, target.receive().loan_reply, 500).response == 53
    assert response(crossmem.ReplyTooLarge, pending.wait).needed == 500
    assert response(crossmem.NotActive, Client, 8).response == 148
    assert response(crossmem.NoDaemon, Client, ID, svc=1).response == 213
    assert response(crossmem.TooLarge, client.loan, client.max_message + 1).response == 152
    with client.loan(client.max_message):
        assert response(crossmem.BuffersFull, client.loan, 4096, timeout=0).response == 255
    fill_queue(client)
    assert response(crossmem.QueueFull, client.post, b"", timeout=0.15).response == 151
    with pytest.raises(crossmem.IdInUse) as in_use:
        Target(ID)
    assert (in_use.value.pid, in_use.value.response) == (os.getpid(), None)
    target.close()
    assert response(crossmem.Unconfirmed, client.flush).posts == 20


def test_an_expired_loan_is_not_delivered() -> None:
    with Target(ID, buffers=1, client_timeout=0.05), Client(ID) as slow, Client(ID) as other:
        loan = slow.loan(4096)
        # This gets its buffer only once svcd has taken it back.
        other.loan(4096).close()
        loan.data[0] = 1
        with pytest.raises(crossmem.Expired):
            loan.post()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"id": 70000}, "id cannot be 70000"),
        ({"id": 8, "buffers": -1}, "buffers cannot be -1"),
        ({"id": 8, "elements": 1}, "NC"),
        ({"id": 8, "wait": "fast"}, "adaptive"),
        ({"id": 8, "client_timeout": float("nan")}, "client_timeout is NaN"),
    ],
)
def test_a_bad_option_is_named(options: dict[str, Any], cause: str) -> None:
    with pytest.raises(ValueError, match=cause):
        Target(**options)


def test_misuse_is_refused(client: Client) -> None:
    with pytest.raises(TypeError, match="bytes-like"):
        client.post("text")
    with pytest.raises(ValueError, match="contiguous"):
        client.post(np.arange(8)[::2])
    with pytest.raises(ValueError, match="timeout is -1"):
        client.flush(timeout=-1)
    with pytest.raises(ValueError, match="size is 2"):
        client.loan(1).post(2)
    with pytest.raises(TypeError, match="another process"):
        pickle.dumps(client)
    client.flush(timeout=float("inf"))
    assert_no_element_is_held(client)
    client.close()
    with pytest.raises(ValueError, match="client is closed"):
        client.post(b"")


class Packed(ctypes.Union):
    _fields_ = (("number", ctypes.c_int64), ("text", ctypes.c_char_p))


@pytest.mark.parametrize(
    "buffer",
    [
        np.array(["a"], dtype=object),
        memoryview(np.array(["a"], dtype=object)),
        np.array(["a" * 40], dtype=np.dtypes.StringDType()),
        np.zeros(1, [("number", int), ("inner", [("item", object)])]),
        np.zeros(1, [("day", "M8[D]"), ("item", object)]),
        ctypes.c_char_p(b"a"),
        ctypes.c_wchar_p("a"),
        ctypes.py_object(1),
        (ctypes.c_void_p * 2)(),
        ctypes.pointer(ctypes.c_int()),
        ctypes.CFUNCTYPE(None)(print),
        (Packed * 2)(),
    ],
    ids=range(12),
)
def test_a_buffer_of_pointers_is_refused(client: Client, target: Target, buffer) -> None:
    client.loan(0).call()
    with crossmem.Publisher("news") as publisher, target.receive() as request:
        batch = lambda one: client.post_batch([one])  # noqa: E731
        for send in (client.call, client.post, batch, publisher.publish, request.reply):
            with pytest.raises(TypeError, match="holds pointers"):
                send(buffer)


def test_buffers_of_values_are_sent_whatever_their_layout(client: Client, target: Target) -> None:
    kinds = ["M8[s]", "c16", "g", "U2", "S3", ">f2", [("OPz", int), ("Z", "c8")]]
    for buffer in [*(np.ones(2, kind) for kind in kinds), np.float32(1), np.ones((2, 2))]:
        client.post(buffer)
        with target.receive() as request:
            assert bytes(request) == buffer.tobytes()
    client.post((ctypes.c_double * 2)(1, 2))
    assert bytes(target.receive()) == np.array([1.0, 2.0]).tobytes()
