"""The `crossmem` command, which `python -m crossmem` also runs."""

import atexit
import os
import signal
import sys

from ._daemon import own_words
from ._native import expect_exit, run_command


def main() -> None:
    # Python's handler would wait for the interpreter, which does not run meanwhile.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # As any Rust program does, so that no file of the command's gets a standard number.
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    # A command that fails must leave its entry as it would on its own.
    atexit.unregister(expect_exit)
    sys.exit(run_command(own_words(), ["crossmem", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
