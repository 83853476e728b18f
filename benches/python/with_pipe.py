"""`multiprocessing.Pipe` at its best: raw bytes, with no pickling."""

from multiprocessing.connection import Connection

import numpy as np

from cases import Array, checksum


class Pipe:
    def __init__(self, connection: Connection) -> None:
        self.send, self.receive = connection.send_bytes, connection.recv_bytes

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
