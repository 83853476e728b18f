"""Times crossmem and its peers between two pinned processes, in short interleaved rounds."""

import argparse
import multiprocessing
import os
import random
import socket
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from multiprocessing.connection import Connection

import numpy as np

import crossmem
import with_sockets
from cases import CASES, Case, End, checksum
from with_crossmem import Batched, Crossmem, OnAsyncio
from with_iceoryx2 import Iceoryx2, remove_leftovers

Times = dict[str, list[float]]


def open_ends(
    case: Case, pipe: Connection, stream: socket.socket, is_sender: bool
) -> dict[str, End]:
    ends: dict[str, End] = {
        "crossmem": Crossmem(case, is_sender),
        "iceoryx2": Iceoryx2(case, is_sender, skips_wrappers=False),
        "iceoryx2-private": Iceoryx2(case, is_sender, skips_wrappers=True),
        "pipe": with_sockets.pipe(pipe),
        "pyzmq": with_sockets.pyzmq(case, is_sender),
    }
    if case.pattern != "array":
        ends["crossmem-asyncio"] = OnAsyncio(case, is_sender, 1)
        ends["pyzmq-asyncio"] = with_sockets.pyzmq_on_asyncio(case, is_sender)
        ends["asyncio-streams"] = with_sockets.asyncio_streams(case, stream)
    if case.pattern == "post" and not case.rate:
        ends["crossmem-batch-32"] = Batched(case, is_sender, 2)
    return ends


def receive_rounds(
    case: Case, cpu: int, control: Connection, pipe: Connection, stream: socket.socket
) -> None:
    os.sched_setaffinity(0, {cpu})
    ends = open_ends(case, pipe, stream, is_sender=False)
    control.send(None)
    for name in iter(control.recv, None):
        end = ends[name]
        serve = {"call": end.echo, "post": end.take, "array": end.sum_array}[case.pattern]
        serve(warm_up_count(case))
        cpu_before = time.process_time_ns()
        last = serve(case.count)
        control.send((time.monotonic_ns(), time.process_time_ns() - cpu_before, last))


def warm_up_count(case: Case) -> int:
    return case.count // 10


def time_round(case: Case, end: End, control: Connection) -> float:
    """Nanoseconds per message."""
    data = random.randbytes(case.size)
    array = np.frombuffer(data, np.uint64)

    def send(count: int) -> bytes | None:
        if case.rate:
            for _ in range(count):
                end.post(data, 1)
                time.sleep(1 / case.rate)
            return None
        if case.pattern == "post":
            end.post(data, count)
            return None
        return end.call(data, count) if case.pattern == "call" else end.send_array(array, count)

    send(warm_up_count(case))
    if case.pattern == "post":
        # The receiver has to catch up, or the warm-up would count.
        time.sleep(0.002)
    started = time.monotonic_ns()
    reply = send(case.count)
    sent = time.monotonic_ns()
    received, cpu, last = control.recv()
    if (reply or last) != (checksum(array) if case.pattern == "array" else data):
        sys.exit(f"{case}: the wrong bytes arrived")
    took: int = cpu if case.rate else (received if case.pattern == "post" else sent) - started
    return took / case.count


def measure(case: Case, rounds: int, receiver_cpu: int) -> Times:
    context = multiprocessing.get_context("spawn")
    (control, far_control), (pipe, far_pipe) = context.Pipe(), context.Pipe()
    stream, far_stream = socket.socketpair()
    arguments = (case, receiver_cpu, far_control, far_pipe, far_stream)
    receiver = context.Process(target=receive_rounds, args=arguments, daemon=True)
    receiver.start()
    far_control.close()
    control.recv()
    ends = open_ends(case, pipe, stream, is_sender=True)
    times: Times = defaultdict(list)
    for _ in range(rounds):
        for name in random.sample(list(ends), len(ends)):
            control.send(name)
            times[name].append(time_round(case, ends[name], control))
    control.send(None)
    receiver.join()
    return times


def show(case: Case, times: Times) -> None:
    for name, own in sorted(times.items()):
        ratios = [theirs / ours for theirs, ours in zip(own, times["crossmem"], strict=True)]
        low, median, high = statistics.quantiles(ratios)
        nanos = statistics.median(own)
        print(f"{case!s:21}{name:19}{nanos:>11,.0f}{median:>9.2f}  {low:.2f}-{high:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    rounds = parser.parse_args().rounds
    cpus = sorted(os.sched_getaffinity(0))
    if rounds < 2 or len(cpus) < 2:
        parser.error("it takes at least two rounds and two CPUs")
    os.sched_setaffinity(0, {cpus[0]})
    print(f"{'case':21}{'transport':19}{'ns':>11}{'ratio':>9}  quartiles")
    with tempfile.TemporaryDirectory(prefix="crossmem-bench-") as directory:
        os.environ["CROSSMEM_DIR"] = directory
        try:
            with crossmem.Svcd():
                for case in CASES:
                    show(case, measure(case, rounds, cpus[-1]))
        finally:
            remove_leftovers()


if __name__ == "__main__":
    main()
