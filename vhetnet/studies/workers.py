"""Where tasks run: on this machine's cores, or on a Dask cluster. Results come back as they finish.

A command on Linux forks its workers, which saves each of them its imports. Elsewhere, and in a caller's own process,
whose threads a fork would break, joblib starts them afresh and keeps them for the next study.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import Any

from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.studies.records import Solved
from vhetnet.studies.solve import Task, close_files, solve_task

Pool = Callable[[Iterator[Task]], Generator[list[Solved], None, None]]
CONNECT_SECONDS = 10
TASKS_PER_WORKER = 4
"""Handed out at a time, so that no worker waits while the parent stores a result."""
RESUME = "the same command with the same --out resumes the study"
WORKER_DIED = f"a worker died, perhaps out of memory; try fewer --workers: {RESUME}"
_code_at_workers: dict[str, str] = {}


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, may_fork: bool = False) -> Iterator[Pool]:
    """With `may_fork`, call it before the study's folder is locked or opened, so that no worker inherits either."""
    if scheduler is None:
        forks = may_fork and sys.platform == "linux" and threading.active_count() == 1
        if forks and (count := workers or _cores()) > 1:
            with _forked(count) as executor:
                yield partial(_on_forked, executor, count)
        else:
            yield partial(_on_cores, workers)
        return
    if workers is not None:
        raise InputError("--workers counts this machine's processes, and a cluster has its own; leave it out")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install 'vhetnet[dask]'") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at '{scheduler}' ({error}); start one with `dask scheduler`, and give "
            "the address that it prints, such as tcp://127.0.0.1:8786"
        ) from None
    with client:
        yield partial(_on_cluster, client)


def _cores() -> int:
    """joblib's count heeds the process's affinity and a container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


@contextmanager
def _forked(count: int) -> Iterator[Executor]:
    close_files()
    gc.freeze()  # or each worker's collector would go through all modules, and so copy their memory
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow, (os.getpid(),))
    try:
        try:
            with _ctrl_c_ignored():  # workers inherit this, and leave Ctrl-C to the parent
                executor.submit(int)  # the first task forks them all
        except OSError as error:
            raise VhetnetError(f"cannot start {count} processes: {error.strerror}; try fewer --workers") from None
        yield executor
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()  # as its solve may take minutes
        raise
    finally:
        executor.shutdown()


def _on_forked(executor: Executor, workers: int, tasks: Iterator[Task]) -> Generator[list[Solved], None, None]:
    try:
        running = {executor.submit(solve_task, task) for task in islice(tasks, TASKS_PER_WORKER * workers)}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield [solved for future in done for solved in future.result()]
            running |= {executor.submit(solve_task, task) for task in islice(tasks, len(done))}
    except BrokenExecutor:
        raise VhetnetError(WORKER_DIED) from None


def _on_cores(workers: int | None, tasks: Iterator[Task]) -> Generator[list[Solved], None, None]:
    from joblib import Parallel, delayed

    if (first := next(tasks, None)) is None:
        return
    if workers != 1:
        _retire_workers_with_other_code(dict(first.own_methods.code))
    tasks = chain([first], tasks)
    parallel = Parallel(workers or -1, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator")  # joblib's remark on Ctrl-C
        with _ctrl_c_ignored():  # workers inherit this, and leave Ctrl-C to the parent
            results = parallel(delayed(_solve_for)(os.getpid(), task) for task in tasks)
        try:
            yield from results
        except BrokenExecutor:
            raise VhetnetError(WORKER_DIED) from None


def _retire_workers_with_other_code(code: dict[str, str]) -> None:
    """joblib's workers would go on with the modules that they loaded for an earlier study."""
    if any(_code_at_workers.get(name, digest) != digest for name, digest in code.items()):
        from joblib.externals.loky import get_reusable_executor

        get_reusable_executor(reuse=True).shutdown()
    _code_at_workers.update(code)


@contextmanager
def _ctrl_c_ignored() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone may set a handler
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _solve_for(parent: int, task: Task) -> list[Solved]:
    if os.getpid() != parent:
        _follow(parent)
    return solve_task(task)


@cache
def _follow(parent: int) -> None:
    """End with the parent: workers would outlive a killed one."""

    def watch(original: int) -> None:
        while os.getppid() == original:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, args=(parent if os.name == "posix" else os.getppid(),), daemon=True).start()


def _on_cluster(client: Any, tasks: Iterator[Task]) -> Generator[list[Solved], None, None]:
    from distributed import as_completed

    def submit(count: int) -> list[Any]:
        # Bound in a partial, since Dask would search a bare tuple for its own keys.
        return [client.submit(partial(solve_task, task), pure=False) for task in islice(tasks, count)]

    try:
        threads = sum(client.nthreads().values())
        if not threads:
            print("The scheduler has no workers yet; waiting for `dask worker ADDRESS`.", file=sys.stderr)
        running = as_completed(submit(max(256, 4 * threads)), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(submit(1))
    except VhetnetError:
        raise
    except Exception as error:
        raise VhetnetError(
            f"the Dask cluster failed ({type(error).__name__}: {error}); check that the scheduler and every worker "
            f"run and have vhetnet installed: {RESUME}"
        ) from None
