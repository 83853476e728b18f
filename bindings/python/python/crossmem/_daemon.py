"""Offers this package as the svcd that is started on demand."""

import os
import sys

from ._native import bring_svcd

_START = "import sys; sys.path[:0] = [sys.argv.pop(1)]; from crossmem.__main__ import main; main()"


def bring() -> None:
    # In a frozen or embedding program, the executable would start that program again.
    program = sys.executable or ""
    if "python" in os.path.basename(program) and not getattr(sys, "frozen", False):
        folder = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
        bring_svcd([program, "-S", "-P", "-c", _START, folder, "svcd"])
