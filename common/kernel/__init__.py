"""The compiled kernel, and the choice between it and the NumPy code that is its reference and its fallback.

The sources are in c/. The modules beside this one wrap them, and may be called only if `compiled()` holds. A NumPy
function that has an exact twin in C names it with `replaced_by`. Where C takes only some of the inputs, such as the
well-conditioned lanes, the caller asks `compiled()` itself.

VHETNET_KERNEL picks the path: `numpy`, `portable`, `avx2`, `avx512`, or `auto` for the best there is.
VHETNET_THREADS is the most threads that a large batch may use; by default, as many as there are free cores
within the CPU quota of the process.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from typing import Any, NamedTuple, ParamSpec, TypeVar

from vhetnet.common.basics.errors import InputError

NUMPY = "numpy"
FREE_CORES = 0
MAX_THREADS = 16
BUILD_COMMAND = f"{sys.executable} -m {__name__}.build"
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Library(NamedTuple):
    module: Any  # None if it cannot be used
    fault: str = ""


class _Choice(NamedTuple):
    path: str
    threads: int


_choice: _Choice | None = None


def compiled() -> bool:
    """Whether the C kernel runs."""
    return (_choice or _first_choice()).path != NUMPY


def replaced_by(
    in_c: Callable[Arguments, Result],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a NumPy function, so that its twin `in_c` runs in its place whenever the C kernel does."""

    def decorate(in_numpy: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(in_numpy)
        def either(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            return (in_c if compiled() else in_numpy)(*arguments, **keywords)

        return either

    return decorate


def path() -> str:
    """What runs: `avx512`, `avx2` or `portable` for the C kernel, or `numpy`."""
    return (_choice or _first_choice()).path


def description() -> str:
    """What runs, for a person; if that is NumPy, also why."""
    if compiled():
        return f"C kernel, {path()}"
    if os.environ.get("VHETNET_KERNEL") == NUMPY:
        return "NumPy, as VHETNET_KERNEL asks"
    return f"NumPy, as {_library().fault or 'asked for'}"


def paths() -> tuple[str, ...]:
    """Every path that is built and can run here, the fastest first."""
    module = _library().module
    return (NUMPY,) if module is None else (*module.instruction_sets(), NUMPY)


def native() -> Any:
    """The extension module. Its functions check every argument, and write their results into arrays given to them."""
    return _library().module


@contextmanager
def using(path: str, threads: int = 1) -> Iterator[None]:
    """Run this whole process on one of `paths()` for a while, to compare them."""
    before = _choice or _first_choice()
    _choose(_Choice(path, threads))
    try:
        yield
    finally:
        _choose(before)


@cache
def _allowed_cores() -> int:
    """A container sees all the cores of its host, and threads beyond its quota get the whole process paused."""
    from joblib import cpu_count  # its import takes 0.1 s, so the kernel asks only once it has a large batch

    return int(cpu_count())


def _first_choice() -> _Choice:
    asked, threads = os.environ.get("VHETNET_KERNEL") or "auto", os.environ.get("VHETNET_THREADS") or str(FREE_CORES)
    if not (threads.isascii() and threads.isdigit()):
        raise InputError(f"VHETNET_THREADS must be a number of threads, or 0 for the free cores, not '{threads}'")
    return _choose(_Choice(paths()[0] if asked == "auto" else asked, min(int(threads), MAX_THREADS)))


def _choose(choice: _Choice) -> _Choice:
    global _choice
    if choice.path != NUMPY:
        if choice.path not in paths():
            others = f"to add the other instruction sets that this CPU has, run: {BUILD_COMMAND} --all"
            cause = _library().fault or f"it can be {' or '.join(paths())}; {others}"
            raise InputError(f"VHETNET_KERNEL cannot be '{choice.path}': {cause}")
        native().configure(choice.path, lambda: choice.threads or _allowed_cores(), choice.threads == FREE_CORES)
    _choice = choice
    return choice


@cache
def _library() -> _Library:
    """Load the extension, unless it was built from other sources than those beside it."""
    from vhetnet.common.kernel.build import source_digest

    remedy = f"build it with: {BUILD_COMMAND}"
    try:
        module = import_module(f"{__name__}._native")
    except ModuleNotFoundError:
        return _Library(None, f"the C kernel is not built; {remedy}")
    except ImportError as error:
        fault = f"the C kernel does not load ({error}); {remedy}"
    else:
        if not getattr(module, "RECIPE", "").startswith(source_digest()):
            fault = f"the C kernel is older than its sources; {remedy}"
        elif not module.instruction_sets():
            fault = f"the C kernel was built for another CPU; {remedy} --all"
        else:
            return _Library(module)
    warnings.warn(f"vhetnet runs on NumPy, as {fault}", RuntimeWarning, stacklevel=1)
    return _Library(None, fault)
