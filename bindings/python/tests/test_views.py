"""Views are of the shared memory itself, and never outlive it."""

import ctypes
import gc
from collections.abc import Callable

import numpy as np
import pytest

import crossmem
from crossmem import Client, Target
from support import ID, assert_no_element_is_held

Wrap = Callable[[memoryview], object]
each_wrapper = pytest.mark.parametrize(
    "wrap",
    [
        lambda view: view[:],
        memoryview,
        np.asarray,
        lambda view: np.frombuffer(view, np.uint8)[:],
        # This one keeps no buffer export.
        lambda view: np.ndarray(len(view), np.uint8, buffer=view),
    ],
)


def test_arrays_are_built_and_read_in_place(client: Client, target: Target) -> None:
    loan = client.loan(8000)
    np.frombuffer(loan.data)[:] = np.arange(1000)
    address = np.frombuffer(loan.data).ctypes.data
    pending = loan.call()
    request = target.receive()
    numbers = np.frombuffer(request.data)
    assert not numbers.flags.writeable
    # Both ends see one page: a write behind the library's back shows in the request.
    ctypes.c_double.from_address(address).value = 21
    answer = request.loan_reply(8000)
    np.multiply(numbers, 2, out=np.frombuffer(answer.data))
    with pytest.raises(BufferError):
        answer.send()
    del numbers
    answer.send()
    with pending.wait() as reply:
        assert reply.data.readonly
        assert np.frombuffer(reply.data)[[0, 1, 999]].tolist() == [42, 2, 1998]


def test_sending_or_closing_releases_plain_views(client: Client, target: Target) -> None:
    loan = client.loan(4)
    views = [loan.data, loan.data]
    pending = loan.call()
    request = target.receive()
    answer = request.loan_reply(4)
    views += [request.data, answer.data]
    answer.send()
    with pending.wait() as reply:
        views.append(reply.data)
    for view in views:
        with pytest.raises(ValueError, match="released"):
            view[0]
    for message in (loan, request, answer, reply):
        with pytest.raises(ValueError, match="closed"):
            _ = message.data
    assert_no_element_is_held(client)


@each_wrapper
def test_nothing_is_sent_from_under_a_view(client: Client, target: Target, wrap: Wrap) -> None:
    loan = client.loan(1000)
    kept = wrap(loan.data)
    with pytest.raises(BufferError, match="`del` it first"):
        loan.call()
    del kept
    pending = loan.call()
    request = target.receive()
    kept = wrap(request.data)
    for refused in (lambda: request.reply(b"no"), lambda: request.loan_reply(2000)):
        with pytest.raises(BufferError):
            refused()
    del kept
    request.reply(b"yes")
    assert bytes(pending.wait()) == b"yes"


@each_wrapper
def test_a_view_outlasts_everything_else(svcd: crossmem.Svcd, wrap: Wrap) -> None:
    with Target(ID) as target, Client(ID) as client:
        pending = client.loan(5000).call()
        target.receive().reply(b"r" * 5000)
        client.post(b"p" * 5000)
        with pending.wait() as reply, target.receive() as request, client.loan(5000) as loan:
            loan.data[:] = b"l" * 5000
            kept = [wrap(message.data) for message in (reply, request, loan)]
    svcd.close()
    del target, client, pending, reply, request, loan
    gc.collect()
    assert [bytes(view) for view in kept] == [letter * 5000 for letter in (b"r", b"p", b"l")]


def test_the_last_view_returns_the_element(client: Client, target: Target) -> None:
    client.post(b"12345678")
    with target.receive() as request:
        array = np.frombuffer(request.data)
    assert client.unconfirmed == 1
    del array
    assert client.unconfirmed == 0


def test_a_part_of_the_request_can_be_the_reply(client: Client, target: Target) -> None:
    calls = []
    for _ in range(3):
        loan = client.loan(4)
        loan.data[:] = b"abcd"
        calls.append(loan.call())
    request = target.receive()
    request.reply(request.data[1:])
    request = target.receive()
    request.reply(request.data[4:])
    target.stop()
    target.serve(lambda request: np.frombuffer(request.data, np.uint8)[2:])
    assert [bytes(call.wait()) for call in calls] == [b"bcd", b"", b"cd"]
