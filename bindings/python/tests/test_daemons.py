"""Closed descriptors, and the interpreter's end while threads are at work."""

import subprocess
import sys

import pytest

import crossmem
from support import ID, serving, until


def run(script: str) -> tuple[int, str]:
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    return done.returncode, done.stderr


DAEMON = """
import asyncio, crossmem, os, tempfile
client = crossmem.Client(7)
asyncio.run(client.call_async(b""))
if {forks} and (child := os.fork()):
    os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
os.closerange(3, 1024)
logs = [tempfile.TemporaryFile(buffering=0) for _ in range(3)]
client = crossmem.Client(7)
assert [client.call(b"one"), asyncio.run(client.call_async(b"two"))] == [b"one", b"two"]
assert [log.write(b"line") and log.tell() for log in logs] == [4] * 3
"""


@pytest.mark.parametrize("forks", [True, False])
def test_a_daemon_closes_everything_and_connects_again(forks: bool) -> None:
    with serving(bytes):
        assert run(DAEMON.format(forks=forks)) == (0, "")


AT_WORK = """
import asyncio, crossmem, itertools, os, sys, threading, time
began = threading.Event()

def spin(*_):
    began.set()
    while True:
        time.sleep(0.001)

class Reduces:
    __reduce__ = spin

class Restores:
    __reduce__ = lambda _: (spin, ())

class Lingers:
    # The threads get time to ask for the GIL while the interpreter ends.
    __del__ = lambda _, sleep=time.sleep: sleep(0.05)

def work():
    {work}

target = crossmem.Target(7, codec="pickle")
client = crossmem.Client(7, codec="pickle")
sys.lingers = Lingers()
threading.Thread(target=work, daemon=True).start()
began.wait()
{end}
"""


@pytest.mark.parametrize("end", ["sys.exit(3)", "target.close(); os._exit(3)"])
@pytest.mark.parametrize(
    "work",
    [
        "client.post(1); target.serve(spin)",
        "client.post(1); target.serve(lambda _: map(spin, [1]))",
        "client.post(Restores()); target.receive().value",
        "client.post(Reduces())",
        "client.post_batch(map(spin, [1]))",
        "client.post(1); request = target.receive(); spin()",
        "began.set(); client.call(1)",
        "began.set(); asyncio.run(client.call_async(1))",
        "began.set(); [crossmem.Subscriber('news').receive()]",
        "client.post(1); target.serve(lambda _: began.set())",
    ],
)
def test_an_exit_amid_threads_is_quiet_and_frees_the_id(work: str, end: str) -> None:
    assert run(AT_WORK.format(work=work, end=end)) == (3, "")
    until(lambda: not crossmem.targets())
    crossmem.Target(ID).close()


def test_a_nucleus_that_a_thread_waits_on_frees_its_id() -> None:
    work = "nucleus = crossmem.Nucleus(1, hub=202, lossless=True); began.set(); nucleus.log()"
    assert run(AT_WORK.format(work=work, end="sys.exit(3)")) == (3, "")
    until(lambda: not crossmem.targets())
