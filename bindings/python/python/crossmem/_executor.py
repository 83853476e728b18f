"""The public face of the process pool."""

import concurrent.futures
import multiprocessing
import os
import sys
import weakref
from collections.abc import Callable
from multiprocessing.context import BaseContext
from typing import Any, ParamSpec, TypeVar

from ._pool import Pool, Settings

_P = ParamSpec("_P")
_T = TypeVar("_T")


class ProcessPoolExecutor(concurrent.futures.ProcessPoolExecutor):
    """The standard executor, with tasks and results that travel through shared memory.

    With `replace_dead_workers`, a worker that dies fails only its own task, with `WorkerDied`.
    As with `max_tasks_per_child`, workers are then spawned unless `mp_context` says otherwise.
    """

    __module__ = "crossmem"

    def __init__(
        self,
        max_workers: int | None = None,
        mp_context: BaseContext | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: tuple[Any, ...] = (),
        *,
        max_tasks_per_child: int | None = None,
        replace_dead_workers: bool = False,
    ) -> None:
        if max_workers is None:
            max_workers = getattr(os, "process_cpu_count", os.cpu_count)() or 1
        if max_workers <= 0:
            raise ValueError("max_workers must be greater than 0")
        if mp_context is None:
            starts_late = max_tasks_per_child is not None or replace_dead_workers
            mp_context = multiprocessing.get_context("spawn" if starts_late else None)
        if initializer is not None and not callable(initializer):
            raise TypeError("initializer must be a callable")
        _check_max_tasks(max_tasks_per_child, mp_context)
        max_tasks = max_tasks_per_child or sys.maxsize
        self._pool = Pool(
            Settings(
                max_workers, mp_context, initializer, initargs, max_tasks, replace_dead_workers
            )
        )
        weakref.finalize(self, self._pool.close_soon).atexit = False
        # Libraries, and the methods that are inherited, look at these.
        self._max_workers, self._mp_context = max_workers, mp_context
        self._processes, self._shutdown_lock = self._pool.processes, self._pool.lock

    @property
    def _broken(self) -> bool:  # type: ignore[override]
        return self._pool.is_broken

    def submit(
        self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs
    ) -> concurrent.futures.Future[_T]:
        """Has a worker call `fn`, and returns the future of its result."""
        return self._pool.submit((fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Takes no more tasks, and ends the workers once those that it has are done."""
        self._pool.close(cancel_futures)
        if wait:
            self._pool.join()


def _check_max_tasks(max_tasks: object, context: BaseContext) -> None:
    if max_tasks is None:
        return
    if not isinstance(max_tasks, int):
        raise TypeError("max_tasks_per_child must be an integer")
    if max_tasks <= 0:
        raise ValueError("max_tasks_per_child must be >= 1")
    if context.get_start_method() == "fork":
        raise ValueError("max_tasks_per_child does not work with fork; give another mp_context")
