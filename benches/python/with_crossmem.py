"""crossmem, with its default way of waiting."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import numpy as np

import crossmem
from cases import CASES, Array, Case, checksum

T = TypeVar("T")


class Crossmem:
    def __init__(self, case: Case, is_sender: bool, number: int = 0) -> None:
        """`number` tells it from crossmem's other entrants in the same case."""
        target_id = 1 + CASES.index(case) + number * len(CASES)
        if is_sender:
            self.client = crossmem.Client(target_id)
        else:
            self.target = crossmem.Target(target_id, elements=1024, buffers=256)

    def call(self, data: bytes, count: int) -> bytes:
        call = self.client.call
        for _ in range(count):
            reply = call(data)
        return reply

    def echo(self, count: int) -> None:
        receive = self.target.receive
        for _ in range(count):
            request = receive()
            request.reply(bytes(request))

    def post(self, data: bytes, count: int) -> None:
        post = self.client.post
        for _ in range(count):
            post(data)

    def take(self, count: int) -> bytes:
        receive = self.target.receive
        for _ in range(count):
            data = bytes(receive())
        return data

    def send_array(self, array: Array, count: int) -> bytes:
        for _ in range(count):
            reply = self.client.call(array)
        return reply

    def sum_array(self, count: int) -> None:
        for _ in range(count):
            request = self.target.receive()
            request.reply(checksum(np.frombuffer(request.data, np.uint64)))


class Batched(Crossmem):
    """Posts are sent and read 32 at a time."""

    def post(self, data: bytes, count: int) -> None:
        post = self.client.post_batch
        for sent in range(0, count, 32):
            post([data] * min(32, count - sent))

    def take(self, count: int) -> bytes:
        receive, data = self.target.receive, b""
        while count:
            for data in receive().batch():  # noqa: B007
                count -= 1
        return data


class OnAsyncio(Crossmem):
    """Each round is one coroutine."""

    def __init__(self, case: Case, is_sender: bool, number: int) -> None:
        super().__init__(case, is_sender, number)
        self.run = asyncio.new_event_loop().run_until_complete

    async def repeat(self, step: Callable[[], Awaitable[T]], count: int) -> T:
        for _ in range(count - 1):
            await step()
        return await step()

    def call(self, data: bytes, count: int) -> bytes:
        return self.run(self.repeat(lambda: self.client.call_async(data), count))

    def post(self, data: bytes, count: int) -> None:
        self.run(self.repeat(lambda: self.client.post_async(data), count))

    def echo(self, count: int) -> None:
        async def step() -> None:
            request = await self.target.receive_async()
            request.reply(bytes(request))

        self.run(self.repeat(step, count))

    def take(self, count: int) -> bytes:
        async def step() -> bytes:
            return bytes(await self.target.receive_async())

        return self.run(self.repeat(step, count))
