"""Calling the user's own code, named as module:function."""

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from vhetnet.common.errors import InputError


def load_plugin(name: str, folder: Path | None = None) -> Callable[..., Any]:
    """Look among the installed modules, then in `folder`, then in the working directory.

    Whatever the function raises becomes an `InputError`.
    """
    sys.path += [place for place in map(str, (folder or Path.cwd(), Path.cwd())) if place not in sys.path]
    module, _, attribute = name.partition(":")
    try:
        function = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load the plug-in {name}: {type(error).__name__}: {error}; its module must be installed, beside "
            "the scenario, or in the working directory"
        ) from None

    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise InputError(f"the plug-in {name} failed: {type(error).__name__}: {error}") from None

    return guarded
