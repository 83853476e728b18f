"""What the tests share, besides fixtures."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import crossmem

ID = 7
HUB = 202
ELEMENTS = 20
EXAMPLES = Path(__file__).parent.parent / "examples"


def command(*arguments: object) -> list[str]:
    return [os.environ.get("CROSSMEM_COMMAND", "crossmem"), *map(str, arguments)]


def example(name: str, *arguments: object) -> list[str]:
    return [sys.executable, str(EXAMPLES / name), *map(str, arguments)]


def output_of(words: list[str]) -> str:
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


@contextlib.contextmanager
def running(words: list[str]) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def serving(handler, **options) -> Iterator[crossmem.Client]:
    """Gives a client of an elastic target that a thread serves."""
    with crossmem.Target(ID, elastic=True, **options) as target, ThreadPoolExecutor(1) as pool:
        server = pool.submit(target.serve, handler)
        try:
            with crossmem.Client(ID) as client:
                yield client
        finally:
            target.stop()
            server.result()


def needs(what: str, is_there: bool) -> None:
    """Skips the test without it, or fails with `CROSSMEM_TEST_ALL`."""
    if not is_there:
        (pytest.fail if "CROSSMEM_TEST_ALL" in os.environ else pytest.skip)(f"it needs {what}")


def until(condition: Callable[[], object]) -> None:
    while not condition():
        time.sleep(0.002)


def is_registered(target_id: int) -> bool:
    try:
        crossmem.Client(target_id).close()
    except (crossmem.NotActive, crossmem.NoDaemon):
        return False
    return True


def is_asleep(thread_id: int) -> bool:
    """Whether a process's main thread, or another thread, sleeps in the kernel."""
    return Path(f"/proc/{thread_id}/stat").read_text().rpartition(")")[2].split()[0] == "S"


def fill_queue(client: crossmem.Client) -> None:
    for _ in range(ELEMENTS):
        client.post(b"filler")


def assert_no_element_is_held(client: crossmem.Client) -> None:
    loans = [client.loan(1, timeout=30) for _ in range(ELEMENTS)]
    with pytest.raises(crossmem.QueueFull):
        client.loan(1, timeout=0)
    loans.clear()
