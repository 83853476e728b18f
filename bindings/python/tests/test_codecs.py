"""Objects as messages."""

import asyncio
import contextlib
import gc
import multiprocessing
import os
import pickle
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import crossmem
from crossmem import Client, Publisher, Subscriber, Target
from support import ID, needs

STRANGER = 61_003


@contextlib.contextmanager
def serving(handler, codec="pickle", **client_options):
    with Target(ID, codec=codec) as target, ThreadPoolExecutor(1) as pool:
        server = pool.submit(target.serve, handler)
        try:
            with Client(ID, codec=codec, **client_options) as client:
                yield client
        finally:
            target.stop()
            server.result()


def echo(value):
    return value


def is_in_shared_memory(array) -> bool:
    with open("/proc/self/maps") as maps:
        spans = [line.split()[0].split("-") for line in maps if "memfd:crossmem" in line]
    return any(int(start, 16) <= array.ctypes.data < int(end, 16) for start, end in spans)


@pytest.mark.parametrize("count", [0, 1, 100, 1 << 20])
def test_arrays_inside_any_object_arrive_as_the_receivers_own(count: int) -> None:
    frozen = np.arange(count, dtype=np.uint8)
    frozen.flags.writeable = False
    arrays = [frozen, np.arange(count) / 2, np.ones((count, 3), order="F"), np.arange(count)[::2]]
    with serving(echo) as client:
        replies = [client.call({"nested": (arrays, "text")})["nested"][0] for _ in range(2)]
        client.call(np.zeros(count * 10))
    gc.collect()
    for reply in replies:
        for got, sent in zip(reply, arrays, strict=True):
            np.testing.assert_array_equal(got, sent, strict=True)
            assert not is_in_shared_memory(got)
            got[...] = 7
        assert count == 0 or all(array.ctypes.data % 64 == 0 for array in reply[:3])


def test_views_are_aligned_read_only_and_last() -> None:
    sent = np.arange(1 << 20)
    with serving(echo, views=True) as client:
        [_, view] = client.call([b"odd", sent])
        for _ in range(4):
            client.call(sent * 0)
    assert is_in_shared_memory(view)
    assert (view.ctypes.data % 64, view.flags.writeable) == (0, False)
    np.testing.assert_array_equal(view, sent)


class UnpicklableError(Exception):
    def __init__(self) -> None:
        super().__init__("it holds a lock")
        self.lock = threading.Lock()


def failing(how):
    if how == "raise":
        raise KeyError("no such model")
    if how == "raise a lock":
        raise UnpicklableError
    return threading.Lock() if how == "return a lock" else how


def test_a_handlers_exception_reaches_the_caller_with_its_traceback() -> None:
    with serving(failing) as client:
        with pytest.raises(KeyError, match="no such model") as raised:
            client.call("raise")
        assert ", in failing" in "".join(traceback.format_exception(raised.value))
        with pytest.raises(crossmem.Failed, match="it holds a lock"):
            client.call("raise a lock")
        with pytest.raises(TypeError, match="cannot pickle"):
            client.call("return a lock")
        with pytest.raises(TypeError, match="cannot pickle"):
            client.call(threading.Lock())
        client.post("raise")
        assert client.call(None) is None


def test_a_generator_streams_objects_and_then_its_exception() -> None:
    def count(limit):
        yield from ({"number": number} for number in range(limit))
        raise OverflowError(limit)

    with serving(count) as client:
        items = client.stream(2)
        assert [next(items), next(items)] == [{"number": 0}, {"number": 1}]
        with pytest.raises(OverflowError):
            next(items)


@pytest.mark.parametrize("codec", ["pickle", "msgpack"])
def test_batches_topics_and_asyncio_carry_objects(codec: str) -> None:
    values = [{"a": [1, 2.5]}, None, "ü", b"\0"]
    with Target(ID, codec=codec) as target, Client(ID, codec=codec) as client:
        client.post_batch(values)
        with target.receive() as request:
            assert request.batch() == values

        async def answer() -> None:
            request = await target.receive_async()
            request.reply([request.value])

        async def both():
            return await asyncio.gather(client.call_async(values), answer())

        assert asyncio.run(both())[0] == [values]
    with Subscriber("news", codec=codec) as reader, Publisher("news", codec=codec) as writer:
        writer.publish(values)
        writer.publish_batch(values)
        assert reader.receive(timeout=30).value == values
        assert reader.batch(reader.receive(timeout=30)) == values


def test_msgpack_takes_plain_values_and_names_what_it_lacks() -> None:
    values = [-(2**63), 2**64 - 1, True, {(1, 2): {}}, "", [[]]]
    cycle = []
    cycle.append(cycle)
    with serving(echo, "msgpack") as client:
        assert client.call(values) == values
        for bad, cause in [({1}, "no set"), (2**64, "too big|too large"), (cycle, "128 deep")]:
            with pytest.raises(TypeError, match=cause):
                client.call(bad)


@pytest.mark.parametrize(
    ("codec", "junk"),
    [
        ("pickle", b""),
        ("pickle", b"cos\nabort\n)R."),
        ("pickle", pickle.dumps([1, 2], 5)[:-2]),
        ("pickle", b"XMP\x01" + b"\xff" * 100),
        ("pickle", b"XMP\x01\x01\0\0\0" + b"\xff" * 100),
        ("msgpack", b"\x91" * 100_000),
        ("msgpack", b"\xdd\xff\xff\xff\xff"),
        ("msgpack", b"\x81\x80\x01"),
    ],
    ids=range(8),
)
def test_a_message_that_does_not_decode_fails_alone(codec: str, junk: bytes) -> None:
    with serving(echo, codec) as client, Client(ID) as untyped:
        with pytest.raises(crossmem.Failed, match="response 253"):
            untyped.call(junk)
        assert client.call(1) == 1


def test_a_mismatch_is_refused_with_both_sides_named() -> None:
    with Target("model", codec="msgpack", type="Model/1"), Publisher("news", codec="pickle"):
        with pytest.raises(crossmem.TypeMismatch, match=r"pickle.*msgpack Model/1"):
            Client("model", codec="pickle")
        with pytest.raises(crossmem.TypeMismatch, match=r"Model/2.*Model/1"):
            Client("model", codec="msgpack", type="Model/2")
        with pytest.raises(crossmem.TypeMismatch, match=r"msgpack.*pickle"):
            Subscriber("news", codec="msgpack")
        assert [one.type for one in crossmem.targets()] == ["msgpack Model/1"]
        assert [one.type for one in crossmem.topics()] == ["pickle"]
    for options in ({"codec": "json"}, {"type": "Model/1"}, {"codec": "msgpack", "views": True}):
        with pytest.raises(ValueError, match="codec"):
            Target(ID, **options)


def stranger(control) -> None:
    os.setgid(STRANGER)
    os.setuid(STRANGER)
    with pytest.raises(crossmem.NotPermitted, match=r"user 0.*trust_all"):
        Client(ID, codec="pickle")
    Client(ID, codec="pickle", trust_all=True).post("mine")
    Client(ID + 1, codec="pickle", trust_all=True).post("mine")
    with Publisher("news", codec="pickle") as publisher:
        publisher.publish("mine")
        control.recv()


def test_another_users_pickles_are_refused_unless_the_receiver_opts_in(svcd) -> None:
    needs("root", os.geteuid() == 0)
    svcd.close()
    os.chmod(os.environ["CROSSMEM_DIR"], 0o755)
    context = multiprocessing.get_context("fork")
    near, far = context.Pipe()
    with (
        crossmem.Svcd(group=str(STRANGER)),
        Target(ID, codec="pickle") as wary,
        Target(ID + 1, codec="pickle", trust_all=True) as trusting,
        Subscriber("news", codec="pickle") as wary_reader,
        Subscriber("news", codec="pickle", trust_all=True) as trusting_reader,
    ):
        child = context.Process(target=stranger, args=[far], daemon=True)
        child.start()
        for receiver in (wary, wary_reader):
            with pytest.raises(crossmem.NotPermitted, match=f"user {STRANGER}"):
                receiver.receive(timeout=30).value  # noqa: B018
        assert [one.receive(timeout=30).value for one in (trusting, trusting_reader)] == [
            "mine"
        ] * 2
        near.send(None)
        child.join()
        assert child.exitcode == 0
