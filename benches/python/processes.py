"""A benchmark's processes. Each says on its connection when it is ready."""

import contextlib
import multiprocessing
from collections.abc import Callable
from multiprocessing.connection import Connection

CONTEXT = multiprocessing.get_context("spawn")


def run(main: Callable[..., None], *arguments: object) -> None:
    """It ends when its parent has no more use for it."""
    with contextlib.suppress(EOFError):
        main(*arguments)


def start(main: Callable[..., None], *arguments: object) -> tuple[int, Connection]:
    control, far_control = CONTEXT.Pipe()
    process = CONTEXT.Process(target=run, args=(main, *arguments, far_control), daemon=True)
    process.start()
    far_control.close()
    control.recv()
    return process.pid or 0, control


def stop_all(ending_by_itself: int | None = None) -> None:
    for child in multiprocessing.active_children():
        if child.pid != ending_by_itself:
            child.kill()
        child.join()
