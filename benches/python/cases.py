"""What is measured, and what a transport has to do for it."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.uint64]
SUM_BYTES = 8


@dataclass(frozen=True)
class Case:
    """call: `bytes` go there and back, and each side gets them as `bytes`.

    post: `bytes` stream one way, and the receiver gets them as `bytes`.
    array: the sender's own array goes there. The receiver adds all of it up, and replies.
    """

    pattern: Literal["call", "post", "array"]
    size: int
    count: int
    """Messages in one round."""
    rate: int | None = None
    """Posts a second. The receiver's CPU time is then what counts."""

    def __str__(self) -> str:
        return f"{self.pattern}-{self.size}" + (f"-cpu-at-{self.rate}" if self.rate else "")

    @property
    def reply_size(self) -> int:
        return self.size if self.pattern == "call" else SUM_BYTES


CASES = [
    Case("call", 64, 1000),
    Case("call", 4096, 1000),
    Case("post", 64, 10000),
    Case("post", 64, 100, rate=1000),
    Case("array", 1 << 20, 60),
]


def checksum(array: Array) -> bytes:
    return bytes(array.sum().data)


class End(Protocol):
    """One side. Each method is a whole round, so that the harness adds nothing per message."""

    def call(self, data: bytes, count: int) -> bytes:
        """Gives the last reply."""

    def echo(self, count: int) -> None: ...

    def post(self, data: bytes, count: int) -> None: ...

    def take(self, count: int) -> bytes:
        """Gives the last message."""

    def send_array(self, array: Array, count: int) -> bytes:
        """Gives the last checksum."""

    def sum_array(self, count: int) -> None: ...
