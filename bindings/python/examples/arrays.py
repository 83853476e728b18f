"""Doubles a 1 MiB array in another process, with no copy and no daemon to start."""

import multiprocessing
import os
import tempfile
from multiprocessing.synchronize import Event

import numpy as np

import crossmem

ID = 7
COUNT = 1 << 17


def double(request: crossmem.Request) -> None:
    with request.loan_reply(request.data.nbytes) as loan:
        np.multiply(np.frombuffer(request.data), 2, out=np.frombuffer(loan.data))
        loan.send()


def serve_one(ready: Event) -> None:
    with crossmem.Target(ID, buffers=256) as target:
        ready.set()
        double(target.receive())


def main() -> None:
    ready = multiprocessing.Event()
    server = multiprocessing.Process(target=serve_one, args=(ready,))
    server.start()
    ready.wait()
    with crossmem.Client(ID) as client, client.loan(8 * COUNT) as loan:
        np.frombuffer(loan.data).fill(1.5)
        with loan.call().wait() as reply:
            print(np.frombuffer(reply.data).mean())
    server.join()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        os.environ["CROSSMEM_DIR"] = directory
        with crossmem.Svcd():
            main()
