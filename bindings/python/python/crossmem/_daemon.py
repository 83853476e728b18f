"""Offers this package as the svcd that is started on demand."""

import os
import sys

from ._native import bring_svcd

_START = "import sys; sys.path[:0] = [sys.argv.pop(1)]; from crossmem.__main__ import main; main()"


def own_words() -> list[str]:
    """What starts the command."""
    folder = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    return [sys.executable, "-S", "-P", "-c", _START, folder]


def bring() -> None:
    # In a frozen or embedding program, the executable would start that program again.
    if "python" in os.path.basename(sys.executable or "") and not getattr(sys, "frozen", False):
        bring_svcd([*own_words(), "svcd"])
