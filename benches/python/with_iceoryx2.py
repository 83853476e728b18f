"""iceoryx2 at its best: publish-subscribe with fixed-size types, one port a side, and spinning.

Payloads are reached by address through cached memoryviews, not through `payload()` and ctypes.
"""

import ctypes
import os
from pathlib import Path
from typing import Any

import iceoryx2  # type: ignore[import-not-found, import-untyped, unused-ignore]
import numpy as np

from cases import Array, Case, checksum


def shared_memory_prefix() -> str:
    return Path(os.environ["CROSSMEM_DIR"]).name + "_"


def remove_leftovers() -> None:
    for path in Path("/dev/shm").glob(shared_memory_prefix() + "*"):
        path.unlink()


class Views(dict[int, memoryview]):
    def __init__(self, size: int) -> None:
        self.layout = ctypes.c_uint8 * size

    def __missing__(self, address: int) -> memoryview:
        return self.setdefault(address, memoryview(self.layout.from_address(address)).cast("B"))


class Iceoryx2:
    def __init__(self, case: Case, is_sender: bool, skips_wrappers: bool) -> None:
        """`skips_wrappers` calls the private native methods behind its Python ones."""
        iceoryx2.set_log_level(iceoryx2.LogLevel.Error)
        config = iceoryx2.config.default()
        config.global_cfg.root_path = iceoryx2.Path.new(os.environ["CROSSMEM_DIR"] + "/iceoryx2")
        config.global_cfg.prefix = iceoryx2.FileName.new(shared_memory_prefix())
        self.node = (
            iceoryx2.NodeBuilder.new()
            .config(config)
            .signal_handling_mode(iceoryx2.SignalHandlingMode.Disabled)
            .create(iceoryx2.ServiceType.Ipc)
        )
        there, back = ("there", Views(case.size)), ("back", Views(case.reply_size))
        (output, self.outgoing), (source, self.incoming) = (
            (there, back) if is_sender else (back, there)
        )
        name, queue = f"{case}/{skips_wrappers}", 1024 if case.pattern == "post" else 1
        self.subscriber = (
            self.topic(f"{name}/{source}", self.incoming, queue).subscriber_builder().create()
        )
        self.publisher = (
            self.topic(f"{name}/{output}", self.outgoing, queue)
            .publisher_builder()
            .max_loaned_samples(1)
            .backpressure_strategy(iceoryx2.BackpressureStrategy.RetryUntilDelivered)
            .create()
        )
        private = "__" if skips_wrappers else ""
        self.loan = getattr(self.publisher, private + "loan_uninit")
        self.assume_init = getattr(iceoryx2.SampleMutUninit, private + "assume_init")

    def topic(self, name: str, views: Views, queue: int) -> Any:
        payload = type("Payload", (ctypes.Structure,), {"_fields_": [("bytes", views.layout)]})
        return (
            self.node.service_builder(iceoryx2.ServiceName.new(name))
            .publish_subscribe(payload)
            .payload_alignment(iceoryx2.Alignment.new(64))
            .max_publishers(1)
            .max_subscribers(1)
            .history_size(0)
            .enable_safe_overflow(False)
            .subscriber_max_buffer_size(queue)
            .subscriber_max_borrowed_samples(2)
            .open_or_create()
        )

    # The loops are written out, as a call per message would count against iceoryx2.

    def call(self, data: bytes | memoryview, count: int) -> bytes:
        loan, assume_init, receive = self.loan, self.assume_init, self.subscriber.receive
        outgoing, incoming = self.outgoing, self.incoming
        for _ in range(count):
            message = loan()
            outgoing[message.payload_ptr][:] = data
            assume_init(message).send()
            while (sample := receive()) is None:
                pass
            reply = incoming[sample.payload_ptr].tobytes()
        return reply

    def echo(self, count: int) -> None:
        loan, assume_init, receive = self.loan, self.assume_init, self.subscriber.receive
        outgoing, incoming = self.outgoing, self.incoming
        for _ in range(count):
            message = loan()
            while (sample := receive()) is None:
                pass
            outgoing[message.payload_ptr][:] = incoming[sample.payload_ptr].tobytes()
            assume_init(message).send()

    def post(self, data: bytes, count: int) -> None:
        loan, assume_init, outgoing = self.loan, self.assume_init, self.outgoing
        for _ in range(count):
            message = loan()
            outgoing[message.payload_ptr][:] = data
            assume_init(message).send()

    def take(self, count: int) -> bytes:
        receive, incoming = self.subscriber.receive, self.incoming
        for _ in range(count):
            while (sample := receive()) is None:
                pass
            data = incoming[sample.payload_ptr].tobytes()
        return data

    def send_array(self, array: Array, count: int) -> bytes:
        return self.call(array.data.cast("B"), count)

    def sum_array(self, count: int) -> None:
        for _ in range(count):
            while (sample := self.subscriber.receive()) is None:
                pass
            self.post(checksum(np.frombuffer(self.incoming[sample.payload_ptr], np.uint64)), 1)
