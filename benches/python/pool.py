"""A pool that serves a model: its rate and memory against pyzmq, and its calls in flight."""

import argparse
import asyncio
import itertools
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from processes import start, stop_all

Array = NDArray[np.float32]
Ask = Callable[[Array], float]

FRONT_ENDS, WORKERS = 4, 2
ARRAY_BYTES = 1_000_000
ROUND_SECONDS = 0.5
CALLS_AT_ONCE, CALL_SECONDS = 64, 0.02
SLOW_ID = 100

# Each process imports only its own transport, so that the other's memory does not count.


def address(worker: int) -> str:
    return f"ipc://{os.environ['CROSSMEM_DIR']}/zmq-{worker}"


def crossmem_worker(worker: int, control: Connection) -> None:
    import crossmem

    with crossmem.Target(1 + worker, elastic=True) as target:
        control.send(None)
        for request in target:
            array = np.frombuffer(request.data, np.float32)
            reply = request.loan_reply(array.nbytes)
            np.multiply(array, 2, out=np.frombuffer(reply.data, np.float32))
            reply.send()


def crossmem_caller(worker: int) -> Ask:
    import crossmem

    client = crossmem.Client(1 + worker)

    def ask(array: Array) -> float:
        loan = client.loan(array.nbytes)
        np.frombuffer(loan.data, np.float32)[:] = array
        with loan.call().wait() as reply:
            return float(np.frombuffer(reply.data, np.float32)[-1])

    return ask


def zmq_worker(worker: int, control: Connection) -> None:
    import zmq

    socket = zmq.Context().socket(zmq.REP)
    socket.bind(address(worker))
    control.send(None)
    while True:
        doubled = np.frombuffer(socket.recv(copy=False).buffer, np.float32) * 2
        socket.send(doubled.data, copy=False)


def zmq_caller(worker: int) -> Ask:
    import zmq

    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
    socket.connect(address(worker))

    def ask(array: Array) -> float:
        socket.send(array.data, copy=False)
        return float(np.frombuffer(socket.recv(copy=False).buffer, np.float32)[-1])

    return ask


def front_end(caller: Callable[[int], Ask], control: Connection) -> None:
    """Calls the workers in turn, for one round at a time."""
    workers = itertools.cycle([caller(worker) for worker in range(WORKERS)])
    array = np.ones(ARRAY_BYTES // 4, np.float32)
    control.send(None)
    while True:
        end, calls = control.recv(), 0
        while time.monotonic() < end:
            array[-1] = calls
            if next(workers)(array) != 2 * calls:
                sys.exit("the wrong reply arrived")
            calls += 1
        control.send(calls)


def daemon(control: Connection) -> None:
    import crossmem

    with crossmem.Svcd():
        control.send(None)
        control.recv()


class Pool:
    def __init__(self, worker: Callable[..., None], caller: Callable[[int], Ask]) -> None:
        self.others = [start(worker, number) for number in range(WORKERS)]
        self.front_ends = [start(front_end, caller) for _ in range(FRONT_ENDS)]

    def measure(self) -> tuple[float, float]:
        """Calls a second, and the MiB of proportional memory in the middle of the round."""
        end = time.monotonic() + ROUND_SECONDS
        for _, control in self.front_ends:
            control.send(end)
        time.sleep(ROUND_SECONDS / 2)
        memory = sum(proportional_mibs(pid) for pid, _ in self.others + self.front_ends)
        return sum(control.recv() for _, control in self.front_ends) / ROUND_SECONDS, memory


def proportional_mibs(pid: int) -> float:
    return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) / 1024


def slow_worker(control: Connection) -> None:
    import crossmem

    async def answer(request: crossmem.Request) -> None:
        await asyncio.sleep(CALL_SECONDS)
        request.reply(bytes(int(bytes(request))))

    async def serve() -> None:
        with crossmem.Target(SLOW_ID, elastic=True) as target:
            control.send(None)
            async with asyncio.TaskGroup() as tasks:
                while True:
                    tasks.create_task(answer(await target.receive_async()))

    asyncio.run(serve())


async def time_calls(rounds: int) -> None:
    import crossmem

    client = crossmem.Client(SLOW_ID)

    async def seconds_for(sizes: list[int]) -> float:
        started = time.monotonic()
        replies = await asyncio.gather(*(client.call_async(b"%d" % size) for size in sizes))
        if [len(reply) for reply in replies] != sizes:
            sys.exit("the wrong reply arrived")
        return time.monotonic() - started

    sizes = [int(size) for size in np.geomspace(100, ARRAY_BYTES, CALLS_AT_ONCE)]
    times = [(await seconds_for(sizes), await seconds_for([100])) for _ in range(rounds)]
    many = statistics.median(many for many, _ in times)
    ratio = statistics.median(many / one for many, one in times)
    print(f"{CALLS_AT_ONCE} calls of 20 ms at once: {many * 1000:.1f} ms, {ratio:.2f} times one")


def compare_pools(rounds: int, svcd: tuple[int, Connection]) -> None:
    pools = [Pool(crossmem_worker, crossmem_caller), Pool(zmq_worker, zmq_caller)]
    pools[0].others.append(svcd)
    results = [[pool.measure() for pool in pools] for _ in range(rounds)]
    print(f"{'':16}{'crossmem':>10}{'pyzmq':>10}{'ratio':>8}")
    for column, name in enumerate(["calls a second", "MiB (PSS)"]):
        pairs = [(ours[column], theirs[column]) for ours, theirs in results]
        ours, theirs = (statistics.median(side) for side in zip(*pairs, strict=True))
        ratio = statistics.median(ours / theirs for ours, theirs in pairs)
        print(f"{name:16}{ours:>10,.0f}{theirs:>10,.0f}{ratio:>8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=11)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory(prefix="crossmem-bench-") as directory:
        os.environ["CROSSMEM_DIR"] = directory
        svcd = start(daemon)
        try:
            compare_pools(rounds, svcd)
            _slow = start(slow_worker)
            asyncio.run(time_calls(rounds))
        finally:
            svcd[1].send(None)
            stop_all(ending_by_itself=svcd[0])


if __name__ == "__main__":
    main()
