"""The monitor: a real PostgreSQL log against pgbadger, and records dropped while reports are read.

It needs Debian's postgresql and pgbadger. Its argument is the crossmem command.
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

STATEMENTS = 100_000
ROUNDS = 3
KEYS, RATE, READINGS = 49_000, 10_000, 20
PREFIX = "%m [%p] %q%u@%d "
NOBODY = 65_534


def run(*words: object, **options: Any) -> str:
    command = [str(word) for word in words]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode != 0:
        sys.exit(f"{command[0]} failed: {done.stderr}")
    return str(done.stdout)


def make_log(folder: Path) -> Path:
    """Half of pgbench's transactions are plain, and half are prepared."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    folder.chmod(0o777)
    user = NOBODY if os.geteuid() == 0 else None

    def postgres(name: str, *words: object) -> None:
        run(programs / name, *words, cwd=folder, user=user)

    postgres("initdb", "--no-sync", "--locale=C", "-A", "trust", "-U", "bench", "data")
    settings = f"-F -k {folder} -c listen_addresses= -c log_line_prefix='{PREFIX}'"
    postgres("pg_ctl", "-D", "data", "-l", "pg.log", "-o", settings, "start")
    try:
        server = ("-h", folder, "-U", "bench")
        postgres("pgbench", *server, "-i", "postgres")
        logged = "dbname=postgres options='-c log_min_duration_statement=0'"
        for protocol in "simple", "prepared":
            transactions = STATEMENTS // 7 // 4 + 1
            postgres("pgbench", *server, "-n", "-c2", f"-t{transactions}", "-M", protocol, logged)
    finally:
        postgres("pg_ctl", "-D", "data", "stop")
    return folder / "pg.log"


def timed(*words: object) -> float:
    started = time.perf_counter()
    run(*words)
    return time.perf_counter() - started


def peak_mib(*words: object) -> float:
    """A child's own figure begins at its parent's size, so GNU time comes in between."""
    with tempfile.NamedTemporaryFile("r") as figure:
        run("time", "-f", "%M", "-o", figure.name, *words)
        return int(figure.read()) / 1024


def against_pgbadger(crossmem: str, folder: Path) -> None:
    log, theirs = make_log(folder), folder / "pgbadger.json"
    analyze = (crossmem, "analyze", "--format", "json")
    pgbadger = ("pgbadger", "-q", "-f", "stderr", "-p", PREFIX, "--nograph", "-o", theirs, log)
    rounds = [
        (timed(*analyze, log), min(timed(*pgbadger, "-j", jobs) for jobs in (1, 2)))
        for _ in range(ROUNDS)
    ]
    ours, best = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(peer / own for own, peer in rounds)
    print(f"analyze {ours:.3f} s, pgbadger at its best {best:.1f} s: {ratio:.0f} times as fast")

    def words_of(statement: str) -> list[str]:
        return re.findall("[a-z_]+", statement.lower())[:2]

    rows = json.loads(run(*analyze, log))
    queries = json.loads(theirs.read_text())["normalyzed_info"]["postgres"].items()
    for side, figures in (
        ("analyze", [(r["STATEMENT"], r["SUM(COMMANDS)"], 1e3 * r["SUM(ADADURA)"]) for r in rows]),
        ("pgbadger", [(text, q.get("count", 0), q.get("duration", 0)) for text, q in queries]),
    ):
        print(f"{side}: {sum(one[1] for one in figures)} statements")
        for text, count, millis in sorted(figures, key=lambda one: words_of(one[0])):
            print(f"  {' '.join(words_of(text)):26} {count:6} {millis:10.3f} ms")

    longer = folder / "longer.log"
    longer.write_bytes(log.read_bytes() * 10)
    once, tenfold = peak_mib(*analyze, log), peak_mib(*analyze, longer)
    print(f"peak memory {once:.1f} MiB, and {tenfold:.1f} MiB for ten times the log")


def while_reading(crossmem: str, folder: Path) -> None:
    os.environ["CROSSMEM_DIR"] = str(folder / "run")
    quiet: dict[str, Any] = {"stderr": subprocess.DEVNULL, "text": True}
    servers = [subprocess.Popen([crossmem, *words], **quiet) for words in (["svcd"], ["hub", "7"])]
    keys = "FILE\n" + "".join(f"{file}\n" for file in range(KEYS))
    run(crossmem, "nucleus", 1, "--review", 7, input=keys)
    dropping = [crossmem, "nucleus", "2", "--review", "7", "--drop"]
    nucleus = subprocess.Popen(dropping, stdin=subprocess.PIPE, **quiet)
    ended = threading.Event()

    def feed() -> None:
        """It makes up for no pause of its own, as such a burst would overrun any hub."""
        assert nucleus.stdin
        print("FILE", file=nucleus.stdin)
        file = 0
        while not ended.wait(0.0009):
            files = range(file, file + RATE // 1000)
            print(*files, sep="\n", file=nucleus.stdin, flush=True)
            file = files.stop % KEYS
        nucleus.stdin.close()

    started = time.perf_counter()
    threading.Thread(target=feed).start()
    for _ in range(READINGS):
        report = [crossmem, "report", "7", "summary-by-file"]
        subprocess.run(report, stdout=subprocess.DEVNULL, check=True)
    ended.set()
    nucleus.wait()
    seconds = time.perf_counter() - started
    [client] = json.loads(run(crossmem, "oper", 7, "DCLIENT=2", "--json"))["clients"]
    taken, dropped = client["log_records"], client["dropped"]
    print(
        f"{READINGS} readings of {KEYS} rows: {dropped} dropped at {taken / seconds:.0f} a second"
    )
    for server in reversed(servers):
        server.terminate()
        server.wait()


if __name__ == "__main__":
    command = os.path.abspath(shutil.which(sys.argv[1]) or sys.argv[1])
    for case in while_reading, against_pgbadger:
        with tempfile.TemporaryDirectory() as scratch:
            case(command, Path(scratch))
