"""What `ProcessPoolExecutor` does beyond the standard one, whose own tests `cpython.py` runs."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import pytest

import crossmem
from crossmem import ProcessPoolExecutor
from support import running, until

each_start = pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])


def pool_of(workers, method, **options):
    return ProcessPoolExecutor(workers, multiprocessing.get_context(method), **options)


def die_if(number):
    if number % 10 == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return number


def has_ended(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


@each_start
def test_arrays_go_there_and_back_without_any_svcd(svcd, method: str) -> None:
    svcd.close()
    arrays = [np.arange(size) for size in (0, 10, 10_000, 1_000_000)]
    with pool_of(2, method) as pool:
        results = list(pool.map(np.negative, arrays))

        async def from_a_loop():
            return await asyncio.get_running_loop().run_in_executor(pool, pow, 2, 10)

        assert asyncio.run(from_a_loop()) == 1024
    for result, array in zip(results, arrays, strict=True):
        result *= -1
        np.testing.assert_array_equal(result, array)


def test_a_pool_leaves_no_descriptor_or_thread() -> None:
    def use_one():
        with pool_of(2, "fork") as pool:
            assert pool.submit(abs, -1).result() == 1

    def held():
        return [len(os.listdir(f"/proc/self/{kind}")) for kind in ("fd", "task")]

    use_one()
    before = held()
    for _ in range(5):
        use_one()
    until(lambda: all(now <= then for now, then in zip(held(), before, strict=True)))


@each_start
def test_with_the_option_a_dead_worker_fails_only_its_own_task(method: str) -> None:
    with pool_of(2, method, replace_dead_workers=True) as pool:
        futures = [pool.submit(die_if, number) for number in range(30)]
        for number, future in enumerate(futures):
            if number % 10 == 3:
                assert isinstance(future.exception(), crossmem.WorkerDied)
                assert future.exception().exitcode == -signal.SIGKILL
            else:
                assert future.result() == number
        idle = pool.submit(os.getpid).result()
        os.kill(idle, signal.SIGKILL)
        until(lambda: has_ended(idle))
        assert list(pool.map(abs, range(20))) == list(range(20))


def test_without_the_option_it_breaks_the_pool() -> None:
    with pool_of(2, "fork") as pool:
        with pytest.raises(BrokenProcessPool):
            pool.submit(die_if, 3).result()
        with pytest.raises(BrokenProcessPool):
            pool.submit(abs, 1)


def test_a_failing_initializer_is_not_retried_for_ever() -> None:
    pool = pool_of(2, "fork", replace_dead_workers=True, initializer=die_if, initargs=[3])
    with pool, pytest.raises(BrokenProcessPool):
        pool.submit(abs, 1).result()


def test_a_frozen_worker_holds_up_only_its_own_task() -> None:
    with pool_of(2, "fork") as pool:
        frozen = pool.submit(signal.raise_signal, signal.SIGSTOP)
        assert list(pool.map(abs, range(1000))) == list(range(1000))

        def is_thawed():
            for pid in pool._processes:
                os.kill(pid, signal.SIGCONT)
            return frozen.done()

        until(is_thawed)


def test_threads_submit_at_once() -> None:
    sums = []
    with pool_of(3, "fork") as pool:
        pool.submit(abs, 0).result()
        add_up = lambda: sums.append(sum(pool.map(abs, range(2000))))  # noqa: E731
        threads = [threading.Thread(target=add_up) for _ in range(4)]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
    assert sums == [sum(range(2000))] * 4


ORPHANING = """
import crossmem, multiprocessing, sys, time
pool = crossmem.ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[1]))
list(pool.map(abs, range(10)))
pool.submit(eval, "sum(__import__('itertools').repeat(1))")
pool.submit(abs, 1).result()
print(*pool._processes, flush=True)
time.sleep(1000)
"""


@each_start
def test_a_killed_parent_leaves_no_worker_and_no_file(method, tmp_path, monkeypatch) -> None:
    monkeypatch.setenv("CROSSMEM_DIR", str(tmp_path / "unused"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with running([sys.executable, "-c", ORPHANING, method]) as parent:
        workers = [int(pid) for pid in parent.stdout.readline().split()]
        assert len(workers) == 2
        assert "/dev/shm" not in Path(f"/proc/{parent.pid}/maps").read_text()
    until(lambda: all(map(has_ended, workers)))
    # The fork server's socket is `multiprocessing`'s own.
    assert [path for path in tmp_path.iterdir() if not path.name.startswith("pymp-")] == []
