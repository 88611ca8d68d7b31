"""Calling the user's own code, named as module:name."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from vhetnet.common.basics.errors import InputError, VhetnetError


def load_object(path: str, folder: Path | None, what: str) -> Any:
    """Import module:name from among the installed modules, then from `folder`, then from the working directory."""
    for place in (folder or Path.cwd(), Path.cwd()):
        if str(place) not in sys.path:
            sys.path.append(str(place))
    module, _, attribute = path.partition(":")
    try:
        return getattr(import_module(module), attribute)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load {what}: {type(error).__name__}: {error}; its module must be installed, beside "
            "the scenario, or in the working directory"
        ) from None


def load_plugin(name: str, folder: Path | None = None) -> Callable[..., Any]:
    """Whatever the function raises becomes an `InputError`. If it calls `sys.exit`, the agent ends with that code."""
    function = load_object(name, folder, f"the plug-in {name}")
    if not callable(function):
        raise InputError(f"cannot load the plug-in {name}: it is a {type(function).__name__}; name a function")

    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except SystemExit as request:
            ending = VhetnetError(f"the plug-in {name} has ended the agent with sys.exit({request.code!r})")
            if request.code is None or isinstance(request.code, int):
                ending.exit_code = request.code or 0
            raise ending from None
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise InputError(f"the plug-in {name} failed: {type(error).__name__}: {error}") from None

    return guarded


@contextmanager
def blaming_own_code(failure: str) -> Iterator[None]:
    """An exception becomes an `InputError` that starts with `failure`, and names the place in the user's file."""
    try:
        yield
    except (VhetnetError, StopIteration):
        raise
    except Exception as error:
        from traceback import walk_tb

        frames = walk_tb(error.__traceback__)
        own = [(frame, line) for frame, line in frames if not _is_library(frame.f_globals.get("__name__", ""))]
        place = f" ({own[-1][0].f_code.co_filename}, line {own[-1][1]})" if own else ""
        raise InputError(f"{failure}{place}: {type(error).__name__}: {error}") from None


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in ("vhetnet", "numpy", "scipy", "pydantic", "contextlib")
