"""The rare steps of `codec="pickle"`: exceptions, and arrays that are read-only."""

import pickle
import pickletools
import traceback
from collections.abc import Callable
from itertools import pairwise
from typing import NoReturn

from ._errors import Failed, Undecodable


class RemoteTraceback(Exception):
    """Where the handler raised the exception that has this as its cause."""


class _Delivery(Exception):
    """Carries a handler's exception out of `pickle.loads`, apart from those of unpickling."""


class Raised:
    """A reply that its receiver raises."""

    def __init__(self, error: Exception) -> None:
        self._text = "".join(traceback.format_exception(error))
        try:
            self._pickled = pickle.dumps(error)
        except Exception:
            self._pickled = b""

    def __reduce__(self) -> tuple[Callable[[bytes, str], NoReturn], tuple[bytes, str]]:
        return deliver, (self._pickled, self._text)


def deliver(pickled: bytes, text: str) -> NoReturn:
    try:
        error = pickle.loads(pickled)
    except Exception:
        error = Failed(f"response 22: the target's handler failed: {text}")
        error.message = text
    else:
        error.__cause__ = RemoteTraceback(f"\n{text}")
    raise _Delivery(error)


def explain(error: Exception) -> Exception:
    """What to raise when unpickling has raised `error`."""
    if isinstance(error, _Delivery):
        delivered: Exception = error.args[0]
        return delivered
    explained = Undecodable(f"response 253: the message does not unpickle: {error!r}")
    explained.__cause__ = error
    return explained


def made_writable(pickled: bytes) -> bytes:
    """Leaves out the marks on read-only buffers, and the frames, whose lengths include them."""
    steps = [(code.name, start) for code, _, start in pickletools.genops(pickled)]
    return b"".join(
        pickled[start:end]
        for (name, start), (_, end) in pairwise([*steps, ("", None)])
        if name not in ("READONLY_BUFFER", "FRAME")
    )
