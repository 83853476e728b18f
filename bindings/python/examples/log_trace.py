"""Logs each row of a CSV trace to a hub: log_trace.py TRACE DBID HUB"""

import csv
import sys

import crossmem


def log_trace(path: str, dbid: int, hub: int) -> None:
    with (
        open(path, newline="", encoding="utf-8-sig") as trace,
        crossmem.Nucleus(dbid, hub=hub, lossless=True) as nucleus,
    ):
        for row in csv.DictReader(trace):
            nucleus.log(**row)
        nucleus.flush()
        print(f"logged {nucleus.counts().logged} records")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    log_trace(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
