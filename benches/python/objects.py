"""Objects between processes: crossmem's executor and codec against the standard library's."""

import argparse
import concurrent.futures
import itertools
import multiprocessing
import os
import select
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing import connection
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

import crossmem
from processes import start, stop_all

Executor = concurrent.futures.Executor
Ask = Callable[[object], Any]

FRONT_ENDS, WORKERS = 4, 2
ROUND_SECONDS = 0.5
ARRAY = np.arange(4 << 17, dtype=np.float64)
# Its pickle has 100 bytes.
ORDER = {"number": 0, "account": "DE89-3704-0044", "symbol": "XMEM.L", "price": 101.25, "n": 2500}


def nothing() -> None:
    pass


def echo(value: object) -> object:
    return value


def arrays(executor: Executor) -> int:
    for _ in range(20):
        if executor.submit(echo, ARRAY).result()[-1] != ARRAY[-1]:  # type: ignore[index]
            sys.exit("the wrong array arrived")
    return 20


def one_at_a_time(executor: Executor) -> int:
    for _ in range(1000):
        executor.submit(nothing).result()
    return 1000


def all_at_once(executor: Executor) -> int:
    for future in [executor.submit(nothing) for _ in range(10_000)]:
        future.result()
    return 10_000


def show(name: str, pairs: list[tuple[float, float]]) -> None:
    ours, theirs = (statistics.median(side) * 1e6 for side in zip(*pairs, strict=True))
    low, ratio, high = statistics.quantiles(theirs / ours for ours, theirs in pairs)
    print(f"{name:36}{ours:>10,.1f}{theirs:>10,.1f}{ratio:>8.2f}  {low:.2f}-{high:.2f}")


def compare_executors(rounds: int) -> None:
    def seconds_each(work: Callable[[Executor], int], executor: Executor) -> float:
        started = time.perf_counter()
        count = work(executor)
        return (time.perf_counter() - started) / count

    context = multiprocessing.get_context("spawn")
    with (
        crossmem.ProcessPoolExecutor(WORKERS, context) as ours,
        concurrent.futures.ProcessPoolExecutor(WORKERS, context) as theirs,
    ):
        for name, work in [
            ("4 MiB array there and back", arrays),
            ("empty tasks, one at a time", one_at_a_time),
            ("empty tasks, 10,000 at once", all_at_once),
        ]:
            pairs = [
                (seconds_each(work, ours), seconds_each(work, theirs)) for _ in range(1 + rounds)
            ]
            show(name, pairs[1:])


def crossmem_worker(_worker: int, control: Connection) -> None:
    with crossmem.Target("orders", member=True, codec="pickle") as target:
        control.send(None)
        target.serve(echo)


def crossmem_caller() -> Ask:
    return crossmem.Client("orders", codec="pickle").call


def address(worker: int) -> str:
    return f"{os.environ['CROSSMEM_DIR']}/worker-{worker}"


def standard_worker(worker: int, control: Connection) -> None:
    with connection.Listener(address(worker), backlog=FRONT_ENDS) as listener:
        control.send(None)
        callers = [listener.accept() for _ in range(FRONT_ENDS)]
    # `connection.wait` would make a selector for each message.
    by_number = {caller.fileno(): caller for caller in callers}
    with select.epoll() as watched:
        for number in by_number:
            watched.register(number, select.EPOLLIN)
        while True:
            for number, _ in watched.poll():
                by_number[number].send(echo(by_number[number].recv()))


def standard_caller() -> Ask:
    workers = itertools.cycle([connection.Client(address(one)) for one in range(WORKERS)])

    def ask(order: object) -> Any:
        worker = next(workers)
        worker.send(order)
        return worker.recv()

    return ask


def front_end(caller: Callable[[], Ask], control: Connection) -> None:
    ask, order = caller(), dict(ORDER)
    control.send(None)
    while True:
        end, calls = control.recv(), 0
        while time.monotonic() < end:
            order["number"] = calls
            if ask(order)["number"] != calls:
                sys.exit("the wrong reply arrived")
            calls += 1
        control.send(calls)


def cpu_seconds(pid: int) -> float:
    """From the process's CPU clock, as clock_getcpuclockid(3) numbers it."""
    return time.clock_gettime(~pid << 3 | 2)


class Service:
    def __init__(self, worker: Callable[..., None], caller: Callable[[], Ask]) -> None:
        self.workers = [start(worker, number) for number in range(WORKERS)]
        self.front_ends = [start(front_end, caller) for _ in range(FRONT_ENDS)]

    def measure(self) -> tuple[float, float]:
        """Seconds per call: by the clock, and of all its processes' CPU time."""
        pids = [pid for pid, _ in self.workers + self.front_ends]
        before, end = sum(map(cpu_seconds, pids)), time.monotonic() + ROUND_SECONDS
        for _, control in self.front_ends:
            control.send(end)
        calls: int = sum(control.recv() for _, control in self.front_ends)
        return ROUND_SECONDS / calls, (sum(map(cpu_seconds, pids)) - before) / calls


def compare_services(rounds: int) -> None:
    ours = Service(crossmem_worker, crossmem_caller)
    theirs = Service(standard_worker, standard_caller)
    results = [(ours.measure(), theirs.measure()) for _ in range(rounds)]
    for column, name in enumerate(["4 front ends, 2 workers, a dict", "the same, CPU time"]):
        show(name, [(ours[column], theirs[column]) for ours, theirs in results])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=11)
    rounds = parser.parse_args().rounds
    print(f"{'µs each':36}{'crossmem':>10}{'standard':>10}{'ratio':>8}  quartiles")
    compare_executors(rounds)
    with tempfile.TemporaryDirectory(prefix="crossmem-bench-") as directory:
        os.environ["CROSSMEM_DIR"] = directory
        with crossmem.Svcd():
            try:
                compare_services(rounds)
            finally:
                stop_all()


if __name__ == "__main__":
    main()
