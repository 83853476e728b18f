"""The peers that go through the kernel, at their best: raw bytes, with no pickling."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import zmq
import zmq.asyncio

from cases import Array, Case, checksum


class Blocking:
    def __init__(
        self, send: Callable[[bytes | memoryview], object], receive: Callable[[], bytes]
    ) -> None:
        self.send, self.receive = send, receive

    def call(self, data: bytes, count: int) -> bytes:
        for _ in range(count):
            self.send(data)
            reply = self.receive()
        return reply

    def echo(self, count: int) -> None:
        for _ in range(count):
            self.send(self.receive())

    def post(self, data: bytes, count: int) -> None:
        for _ in range(count):
            self.send(data)

    def take(self, count: int) -> bytes:
        for _ in range(count):
            data = self.receive()
        return data

    def send_array(self, array: Array, count: int) -> bytes:
        for _ in range(count):
            self.send(array.data)
            reply = self.receive()
        return reply

    def sum_array(self, count: int) -> None:
        for _ in range(count):
            self.send(checksum(np.frombuffer(self.receive(), np.uint64)))


class Awaiting:
    """Each round is one coroutine."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        send: Callable[[bytes], Awaitable[object]],
        receive: Callable[[], Awaitable[bytes]],
    ) -> None:
        self.run, self.send, self.receive = loop.run_until_complete, send, receive

    async def exchange(self, data: bytes | None, count: int, receives: bool) -> bytes:
        message = b""
        for _ in range(count):
            if data is not None:
                await self.send(data)
            if receives:
                message = await self.receive()
        return message

    def call(self, data: bytes, count: int) -> bytes:
        return self.run(self.exchange(data, count, receives=True))

    def post(self, data: bytes, count: int) -> None:
        self.run(self.exchange(data, count, receives=False))

    def take(self, count: int) -> bytes:
        return self.run(self.exchange(None, count, receives=True))

    def echo(self, count: int) -> None:
        async def echo() -> None:
            for _ in range(count):
                await self.send(await self.receive())

        self.run(echo())

    def send_array(self, array: Array, count: int) -> bytes:
        raise NotImplementedError("arrays are not measured on asyncio")

    def sum_array(self, count: int) -> None:
        raise NotImplementedError("arrays are not measured on asyncio")


def pipe(connection: Connection) -> Blocking:
    return Blocking(connection.send_bytes, connection.recv_bytes)


def _join(end: zmq.Socket[Any], name: str, is_sender: bool) -> None:
    end.linger = 0
    (end.connect if is_sender else end.bind)(f"ipc://{os.environ['CROSSMEM_DIR']}/{name}")


def pyzmq(case: Case, is_sender: bool) -> Blocking:
    """A pair of sockets. Only an array is large enough to gain from `copy=False`."""
    end: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PAIR)
    _join(end, f"{case}-pyzmq", is_sender)
    if case.pattern != "array":
        return Blocking(end.send, end.recv)
    return Blocking(lambda data: end.send(data, copy=False), end.recv)


def pyzmq_on_asyncio(case: Case, is_sender: bool) -> Awaiting:
    end = zmq.asyncio.Context.instance().socket(zmq.PAIR)
    _join(end, f"{case}-pyzmq-asyncio", is_sender)
    return Awaiting(asyncio.new_event_loop(), end.send, end.recv)


def asyncio_streams(case: Case, end: socket.socket) -> Awaiting:
    loop = asyncio.new_event_loop()
    reader, writer = loop.run_until_complete(asyncio.open_unix_connection(sock=end))
    # So that a round leaves nothing in the writer's buffer.
    writer.transport.set_write_buffer_limits(0)

    def send(data: bytes) -> Awaitable[None]:
        writer.write(data)
        return writer.drain()

    return Awaiting(loop, send, lambda: reader.readexactly(case.size))
