"""crossmem, with its default way of waiting."""

import numpy as np

import crossmem
from cases import CASES, Array, Case, checksum


class Crossmem:
    def __init__(self, case: Case, is_sender: bool) -> None:
        target_id = 1 + CASES.index(case)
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
