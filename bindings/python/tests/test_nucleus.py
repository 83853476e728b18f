"""Logging to a real hub."""

import asyncio
import json
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

import crossmem
from crossmem import Nucleus
from support import HUB, ID, command, example, is_registered, output_of, running, until


@pytest.fixture
def hub(svcd: crossmem.Svcd) -> Iterator[None]:
    with running(command("hub", HUB, "--nc", 20)):
        until(lambda: is_registered(HUB))
        yield


def totals() -> list[tuple[object, ...]]:
    rows = json.loads(output_of(command("report", HUB, "summary-by-file", "--format", "json")))
    return [(row["FILE"], row["CMD"], row["SUM(COMMANDS)"], row["SUM(ADADURA)"]) for row in rows]


@pytest.mark.usefixtures("hub")
def test_threads_and_tasks_lose_no_record() -> None:
    async def log_from_a_task(nucleus: Nucleus) -> None:
        now = datetime.now(UTC)
        outcome = await nucleus.log_async(cmd=b"A1", adadura=timedelta(seconds=2), strttime=now)
        assert outcome == "logged"
        await nucleus.flush_async()

    with Nucleus(1, hub=HUB, lossless=True) as nucleus, ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: nucleus.log(cmd="L3", file=12, adadura=0.25), range(2000)))
        asyncio.run(log_from_a_task(nucleus))
        assert nucleus.counts().logged == 2001
    assert totals() == [(0, "A1", 1, 2), (12, "L3", 2000, 500)]


@pytest.mark.usefixtures("hub")
def test_the_examples_log(tmp_path: Path) -> None:
    trace = tmp_path / "trace.csv"
    trace.write_text("STRTTIME,CMD,FILE,ADADURA\n2024-03-31T13:15:40Z,S1,2,0.5\n,S1,2,\n")
    assert output_of(example("log_trace.py", trace, 1, HUB)) == "logged 2 records\n"
    with running(example("peer.py", "target", ID)) as server:
        until(lambda: is_registered(ID))
        assert output_of(example("peer.py", "call", ID, "héllo", 2, HUB)) == "HéLLO\n"
        server.terminate()
        assert server.wait() == 0
    crossmem.Target(ID).close()
    assert totals() == [(1, "L3", 1, 0), (2, "S1", 2, 0.5)]


def test_without_a_hub_records_are_dropped() -> None:
    with Nucleus(1, hub=HUB) as nucleus:
        assert nucleus.log(cmd="L3") == asyncio.run(nucleus.log_async(cmd="L3")) == "dropped"
        assert nucleus.counts().dropped == 2


def test_a_flush_waits_for_the_hub() -> None:
    with running(command("hub", HUB)) as hub:
        until(lambda: is_registered(HUB))
        with Nucleus(1, hub=HUB, lossless=True) as nucleus:
            nucleus.log(cmd="L3")
            hub.send_signal(signal.SIGSTOP)
            os.waitpid(hub.pid, os.WUNTRACED)
            nucleus.log(cmd="L3")
            with pytest.raises(crossmem.TimedOut):
                nucleus.flush(timeout=0.02)
            hub.send_signal(signal.SIGCONT)
            nucleus.flush()
        assert totals() == [(0, "L3", 2, 0)]


def test_cancelling_or_closing_ends_a_lossless_wait() -> None:
    with Nucleus(1, hub=HUB, lossless=True) as nucleus:
        # `run` returns only once the worker thread is free.
        with pytest.raises(TimeoutError):
            asyncio.run(asyncio.wait_for(nucleus.log_async(), 0.02))
        closer = threading.Timer(0.02, nucleus.close)
        closer.start()
        with pytest.raises(ValueError, match="nucleus is closed"):
            nucleus.log()
        closer.join()


def test_a_bad_field_is_named() -> None:
    with Nucleus(1, hub=HUB) as nucleus:
        for fields, error, cause in [
            ({"filenam": "X"}, TypeError, "did you mean FILENAME"),
            ({"file": 1.5}, TypeError, "^FILE: "),
            ({"file": -1}, ValueError, "^FILE: "),
            ({"file": "x"}, ValueError, "^FILE.* not a number"),
            ({"cmd": 3}, TypeError, "^CMD: "),
            ({"adadura": -1}, ValueError, "^ADADURA: "),
            ({"strttime": 1e19}, ValueError, "^STRTTIME: "),
            ({"filename": "x" * 33}, ValueError, "limit is 32"),
        ]:
            with pytest.raises(error, match=cause):
                nucleus.log(**fields)
        assert nucleus.counts().dropped == 0
