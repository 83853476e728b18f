"""A worker pool. Run `pool.py worker` any number of times, and `seq 100 | python pool.py`."""

import sys

import crossmem


def square(request: crossmem.Request) -> bytes:
    number = int(request.data)
    print(number, flush=True)
    return b"%d" % number**2


if sys.argv[1:] == ["worker"]:
    crossmem.Target("square", member=True).serve(square)
else:
    client = crossmem.Client("square")
    for line in map(str.strip, sys.stdin):
        try:
            print(line, client.call(line.encode()).decode(), flush=True)
        except crossmem.Error as error:
            print(line, "may have run" if error.may_have_run else error, flush=True)
