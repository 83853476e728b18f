"""Signals, forks, `multiprocessing` and the examples."""

import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import pytest

import crossmem
from crossmem import Client, Target
from support import ID, example, is_asleep, is_registered, output_of, running, until

INTERRUPTED = """
import asyncio, signal, crossmem
signal.signal(signal.SIGINT, signal.default_int_handler)
with crossmem.Target(7, buffers=1) as target, crossmem.Client(7) as client:
    {prepare}
    try:
        print("waiting", flush=True)
        {wait}
    except KeyboardInterrupt:
        print("interrupted")
"""


@pytest.mark.parametrize(
    ("prepare", "wait"),
    [
        ("", "target.receive()"),
        ("", "client.call(b'')"),
        ("client.post(b'')", "client.flush()"),
        ("client.post(bytes(4096))", "client.loan(4096)"),
        ("", "asyncio.run(target.receive_async())"),
        ("nucleus = crossmem.Nucleus(1, hub=202, lossless=True)", "nucleus.log()"),
    ],
)
def test_ctrl_c_ends_a_wait(prepare: str, wait: str) -> None:
    with running([sys.executable, "-c", INTERRUPTED.format(prepare=prepare, wait=wait)]) as child:
        assert child.stdout.readline() == "waiting\n"
        until(lambda: is_asleep(child.pid))
        child.send_signal(signal.SIGINT)
        assert (child.stdout.read(), child.wait()) == ("interrupted\n", 0)


def test_a_waiting_thread_sleeps(target: Target) -> None:
    started, cpu_started = time.monotonic(), time.thread_time()
    with pytest.raises(crossmem.TimedOut):
        target.receive(timeout=0.35)
    assert time.monotonic() - started >= 0.35
    assert time.thread_time() - cpu_started < 0.05


def call_parent(directory: str) -> None:
    with Client(ID, directory=directory) as client:
        assert client.call(b"%d" % os.getpid()) == b"seen"
        Client(ID + 1, directory=directory)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_pool_calls_its_parent(target: Target, method: str) -> None:
    with multiprocessing.get_context(method).Pool(1) as pool:
        result = pool.apply_async(call_parent, [os.environ["CROSSMEM_DIR"]])
        request = target.receive()
        assert int(bytes(request)) == request.sender.pid != os.getpid()
        request.reply(b"seen")
        with pytest.raises(crossmem.NotActive):
            result.get()


def test_a_forked_child_leaves_its_parents_objects_alone(
    svcd: crossmem.Svcd, client: Client, target: Target
) -> None:
    loan = client.loan(4)
    loan.data[:] = b"call"
    pending = loan.call()
    request = target.receive()
    array = np.asarray(request.data)
    loan = client.loan(1)
    nucleus = crossmem.Nucleus(1, hub=202)

    def child() -> None:
        steps = [target.receive, pending.wait, nucleus.log, lambda: client.post(b"")]
        for step in [*steps, lambda: loan.data, loan.post, lambda: request.loan_reply(1)]:
            with pytest.raises(crossmem.Forked):
                step()
        for inherited in (loan, request, pending, client, target, nucleus, svcd):
            inherited.close()
        assert array.tobytes() == b"call"

    with nucleus:
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        assert is_registered(ID)
        assert is_registered(1)
    array = None
    request.reply(b"mine")
    assert bytes(pending.wait()) == b"mine"


def test_the_package_has_a_daemon(svcd: crossmem.Svcd) -> None:
    def can_register() -> bool:
        try:
            Target(ID).close()
        except crossmem.NoDaemon:
            return False
        return True

    svcd.close()
    with running([sys.executable, "-m", "crossmem", "svcd"]) as daemon:
        until(can_register)
        daemon.terminate()
        assert daemon.wait() == 0


def test_a_killed_target_is_noticed() -> None:
    with running(example("peer.py", "target", ID)) as server:
        until(lambda: is_registered(ID))
        client = Client(ID)
        assert client.call(b"abc") == b"ABC"
        server.kill()
    with client, pytest.raises(crossmem.NotActive):
        client.call(b"abc")


def test_the_array_example() -> None:
    assert output_of(example("arrays.py")) == "3.0\n"
