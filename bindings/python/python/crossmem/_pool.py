"""A pool's parent: a target that keeps each worker's call until it has a task for it.

One thread receives, and one watches the processes. Whoever takes a task from its worker, under the
lock, settles its future. That happens outside the lock, as it runs the program's callbacks.
"""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection, wait
from multiprocessing.context import BaseContext
from typing import TYPE_CHECKING, Any, NamedTuple

from ._errors import Forked, Stopped, WorkerDied
from ._native import open_pool
from ._pool_worker import NOTHING, Parts, dump, load, work

if TYPE_CHECKING:
    from multiprocessing import Process

    from ._native import Request

# A future, its function and arguments, and whether the future is running already.
_Task = tuple[Future[Any], object, bool]

# So many more workers than there are may be killed in a row before they are ready.
_SPARE_STARTS = 3


class Settings(NamedTuple):
    max_workers: int
    context: BaseContext
    initializer: Callable[..., object] | None
    initargs: tuple[Any, ...]
    max_tasks: int
    replaces: bool


class _Worker:
    def __init__(self, process: Process, begun: Connection | None) -> None:
        self.process, self.begun = process, begun
        self.task: _Task | None = None
        self.tasks_given = 0
        self.is_ready = self.is_dismissed = False

    def has_begun_its_task(self) -> bool:
        """Ask once, after its death."""
        assert self.begun is not None
        try:
            return os.eventfd_read(self.begun.fileno()) >= self.tasks_given
        except BlockingIOError:
            return False


def _counter() -> Connection:
    """An eventfd that closes when it is collected, and that a new process can be given."""
    return Connection(os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK))


def _thread(run: Callable[[], None]) -> threading.Thread:
    return threading.Thread(target=run, name="crossmem-pool", daemon=False)


class Pool:
    def __init__(self, settings: Settings) -> None:
        self.lock = threading.Lock()
        self.processes: dict[int, Process] = {}
        self.is_broken = self._is_closing = False
        self._settings, self._pid = settings, os.getpid()
        self._workers: dict[int, _Worker] = {}
        # The last is the likeliest to be awake.
        self._idle: dict[_Worker, Request] = {}
        self._pending: deque[_Task] = deque()
        self._starting = self._failed_starts = 0
        self._threads: list[threading.Thread] = []
        self._bell = _counter()

    def submit(self, call: object) -> Future[Any]:
        if self._pid != os.getpid():
            raise Forked("this executor belongs to the parent process; make a new one after fork")
        future: Future[Any] = Future()
        with self.lock:
            if self.is_broken:
                raise BrokenProcessPool("a worker has ended abruptly, and the pool is not usable")
            if self._is_closing or _is_exiting:
                what = (
                    "shutdown" if self._is_closing and not _is_exiting else "interpreter shutdown"
                )
                raise RuntimeError(f"cannot schedule new futures after {what}")
            if not self._threads:
                self._start()
            self._pending.append((future, call, False))
        self._hand_out()
        return future

    def close_soon(self) -> None:
        """It takes no lock, so the garbage collector can call it."""
        self._is_closing = True
        os.eventfd_write(self._bell.fileno(), 1)

    def close(self, cancels: bool) -> None:
        if self._pid != os.getpid():
            return
        with self.lock:
            self.close_soon()
            unbegun = []
            for place in range(len(self._pending) if cancels else 0):
                task = self._pending.popleft()
                # As in the standard pool, a worker that is starting still gets its task.
                if task[2] or place < self._starting:
                    self._pending.append(task)
                else:
                    unbegun.append(task[0])
        for future in unbegun:
            future.cancel()
            future.set_running_or_notify_cancel()

    def join(self) -> None:
        if threading.current_thread() in self._threads:
            raise RuntimeError("a future's callback cannot wait for its pool to shut down")
        if self._threads and self._pid == os.getpid():
            self._threads[0].join()

    def _start(self) -> None:
        forks = self._settings.context.get_start_method() == "fork"
        with contextlib.ExitStack() as doors:
            try:
                # Before any thread, whose locks a fork would copy.
                count = self._settings.max_workers if forks else 0
                launched = [self._launch(doors) for _ in range(count)]
                self._daemon, self._target = open_pool(self._settings.max_workers)
                for pid, door in launched:
                    self._daemon.admit(pid, door.fileno())
                threads = [_thread(self._watch), _thread(self._receive)]
                threads[0].start()
            except BaseException:
                for worker in list(self._workers.values()):
                    worker.process.kill()
                    self._forget(worker).join()
                raise
        _pools.add(self)
        self._threads = threads

    def _launch(self, doors: contextlib.ExitStack) -> tuple[int, socket.socket]:
        settings = self._settings
        near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        doors.enter_context(near)
        with far:
            begun = _counter() if settings.replaces else None
            arguments = (self._pid, far, begun, settings.initializer, settings.initargs)
            process = settings.context.Process(target=work, args=arguments)  # type: ignore[attr-defined]
            process.start()
        self.processes[process.pid], self._workers[process.pid] = process, _Worker(process, begun)
        self._starting += 1
        return process.pid, near

    def _add_worker(self) -> None:
        with contextlib.ExitStack() as doors:
            pid, door = self._launch(doors)
            self._daemon.admit(pid, door.fileno())
        os.eventfd_write(self._bell.fileno(), 1)

    def _forget(self, worker: _Worker) -> Process:
        pid = worker.process.pid or 0
        del self._workers[pid], self.processes[pid]
        self._idle.pop(worker, None)
        self._starting -= not worker.is_ready
        return worker.process

    def _hand_out(self) -> None:
        """Gives idle workers their tasks or their leave, and starts others if tasks remain."""
        while True:
            with self.lock:
                if not self._idle or not (self._pending or self._is_closing):
                    most = self._settings.max_workers
                    while len(self._workers) < most and len(self._pending) > self._starting:
                        self._add_worker()
                    return
                worker, request = self._idle.popitem()
                task = self._assign(worker, request)
            if task is not None:
                self._send(worker, request, task)

    def _assign(self, worker: _Worker, request: Request) -> _Task | None:
        """Under the lock. A task that it returns is for the caller to send."""
        may_work = worker.tasks_given < self._settings.max_tasks
        while may_work and self._pending:
            task = self._pending.popleft()
            if task[2] or task[0].set_running_or_notify_cancel():
                worker.task = task
                worker.tasks_given += 1
                return task
        if may_work and not self._is_closing:
            self._idle[worker] = request
        else:
            worker.is_dismissed = True
            request.reply(NOTHING)
        return None

    def _send(self, worker: _Worker, request: Request, task: _Task) -> None:
        try:
            request.reply(dump(task[1]))
        except BaseException as error:
            with self.lock:
                is_ours, worker.task = worker.task is task, None
                worker.tasks_given -= 1
            # The worker then calls again.
            request.close()
            if is_ours:
                task[0].set_exception(error)
            if isinstance(error, KeyboardInterrupt):
                raise

    def _receive(self) -> None:
        try:
            while True:
                self._hear(self._target.receive())
                if not self._pending:
                    # Whoever waits for that result has the next task.
                    os.sched_yield()
        except Stopped:
            pass
        except BaseException as error:
            self._break(error)

    def _hear(self, request: Request) -> None:
        report, done, task = request.value, None, None
        with self.lock:
            worker = self._workers.get(request.sender.pid)
            if worker is None or self.is_broken:
                return
            if not worker.is_ready:
                worker.is_ready, self._failed_starts = True, 0
                self._starting -= 1
            if report[0]:
                done, worker.task = worker.task, None
            if request.is_call:
                task = self._assign(worker, request)
        if task is not None:
            self._send(worker, request, task)
        if done is not None:
            self._settle(done[0], report)

    def _settle(self, future: Future[Any], report: Parts) -> None:
        try:
            has_returned, value = load(report)
        except BaseException as error:
            if not self._settings.replaces:
                return self._break(error, future)
            has_returned, value = False, error
        return future.set_result(value) if has_returned else future.set_exception(value)

    def _watch(self) -> None:
        with self.lock:
            receiver = self._threads[1]
        try:
            receiver.start()
        except RuntimeError as error:
            self._break(error)
        while self._workers or self._pending or not self._is_closing:
            try:
                self._await_news()
            except BaseException as error:
                self._break(error)
        self._target.stop()
        if receiver.is_alive():
            receiver.join()
        self._target.close()
        self._daemon.close()

    def _await_news(self) -> None:
        with self.lock:
            workers = {worker.process.sentinel: worker for worker in self._workers.values()}
        for ready in wait([*workers, self._bell]):
            if isinstance(ready, int):
                self._bury(workers[ready])
            else:
                os.eventfd_read(self._bell.fileno())
        self._hand_out()

    def _bury(self, worker: _Worker) -> None:
        worker.process.join()
        code, settings = worker.process.exitcode or 0, self._settings
        self._failed_starts += not worker.is_ready
        # An initialiser that fails would fail again.
        may_retry = code < 0 and self._failed_starts <= settings.max_workers + _SPARE_STARTS
        if not (worker.is_dismissed or (settings.replaces and (worker.is_ready or may_retry))):
            self._break(None)
        with self.lock:
            self._forget(worker)
            task, worker.task = worker.task, None
            if task is not None and not worker.has_begun_its_task():
                self._pending.appendleft((task[0], task[1], True))
                task = None
        if task is not None:
            how = f"signal {-code}" if code < 0 else f"exit status {code}"
            error = WorkerDied(f"worker {worker.process.pid} ended with {how} during this task")
            error.exitcode = code
            task[0].set_exception(error)
        with self.lock:
            if not self._is_closing and len(self._workers) < settings.max_workers:
                self._add_worker()

    def _break(self, cause: BaseException | None, *taken: Future[Any]) -> None:
        with self.lock:
            self.is_broken = True
            self.close_soon()
            futures = [*taken, *(task[0] for task in self._pending)]
            for worker in self._workers.values():
                futures += worker.task[:1] if worker.task else ()
                worker.task = None
                worker.process.terminate()
            self._pending.clear()
            # For those that ignore the signal.
            self._target.stop()
            self._idle.clear()
        error = BrokenProcessPool("a worker ended abruptly while this task was running or pending")
        error.__cause__ = cause
        for future in futures:
            # It may have been cancelled.
            with contextlib.suppress(InvalidStateError):
                future.set_exception(error)


_pools: weakref.WeakSet[Pool] = weakref.WeakSet()
_is_exiting = False


def _finish_all() -> None:
    global _is_exiting
    _is_exiting = True
    pools = list(_pools)
    for pool in pools:
        pool.close(cancels=False)
    for pool in pools:
        pool.join()


# Unlike those of `atexit`, it runs before the interpreter waits for its threads.
threading._register_atexit(_finish_all)  # type: ignore[attr-defined]
