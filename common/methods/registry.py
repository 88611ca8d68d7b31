"""From a method's name to its class: built in, installed under an entry point, or given as module:Name."""

import sys
from collections.abc import Collection
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.maths.consensus import Consensus
from vhetnet.common.methods.base import OPTIONS_TO_SERVE, Method, StationSide
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.methods.declarations import check_declarations, needs_revision_3
from vhetnet.common.methods.extending import Admm, Extension, Price
from vhetnet.common.settings.method_names import CLASS_PATH, installed_methods, method_name

_loaded: dict[str, Method] = dict(BUILT_IN)


def find_method(name: str, folder: Path | None = None) -> Method:
    """Load a method that the user has named. Its module is installed, in `folder` or in the working directory."""
    if name not in _loaded:
        _loaded[name] = _load(name, name if CLASS_PATH.fullmatch(name) else _entry_point(name), folder)
    return _loaded[name]


def register_method(method: type[Method]) -> str:
    """Make a class that this process has defined known, in place of any older one of its name; return that name."""
    name = f"{getattr(method, '__module__', '')}:{getattr(method, '__name__', type(method).__name__)}"
    _loaded[name] = _checked(name, name, method)
    return name


def allowed_method(name: str, named: Collection[str]) -> Method:
    """The method that a coordinator asks for, if it is built in, installed, or among those `named` on this host."""
    if name not in BUILT_IN and name not in named and name not in installed_methods():
        how = f"start it with --allow-method {name}" if CLASS_PATH.fullmatch(name) else "install that method there"
        raise InputError(f"the run's method is '{name}', which this agent's operator has not installed or named; {how}")
    return find_method(name)


@cache
def load_code(path: str) -> Any:
    """A method's `coordinator_code` or `station_code`."""
    return resolve_name(path)


def _entry_point(name: str) -> str:
    try:
        return installed_methods()[method_name(name)]
    except ValueError as error:
        raise InputError(str(error)) from None


def _load(name: str, path: str, folder: Path | None) -> Method:
    places = (str(place.resolve()) for place in (folder or Path.cwd(), Path.cwd()))
    sys.path += [place for place in dict.fromkeys(places) if place not in sys.path]
    try:
        found = resolve_name(path)
    except Exception as error:
        raise InputError(
            f"cannot load the method {name}: {type(error).__name__}: {error}; its module must be installed, beside "
            "the scenario, or in the working directory"
        ) from None
    return _checked(name, path, found)


def _checked(name: str, path: str, found: object) -> Method:
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise InputError(f"{path} is not a method; write it as a class that extends vhetnet.Method")
    if not isinstance(getattr(found, "discloses", None), str):
        raise InputError(f'the method {name} does not state what leaves a station; give it `discloses = "..."`')
    if not (isinstance(found.station, type) and issubclass(found.station, StationSide)):
        raise InputError(f"`station` of the method {name} must be a class that extends vhetnet.StationSide")
    if issubclass(found, Admm) and not (isinstance(found.consensus, type) and issubclass(found.consensus, Consensus)):
        raise InputError(f"`consensus` of the method {name} must be a class that extends vhetnet.Consensus")
    check_declarations(name, found.down)
    check_declarations(name, found.up)
    method = found(name)
    _complete(method)
    return method


def _complete(method: Method) -> None:
    """Check the options that a user's method opts in to, and give it what follows from them and from its arrays."""
    if isinstance(method.serves, str) or not isinstance(method.serves, Collection):
        raise InputError(f'`serves` of the method {method.name} must be a set of keys, such as {{"objective"}}')
    for key in set(method.serves) - OPTIONS_TO_SERVE:
        raise InputError(f"the method {method.name} cannot serve {key!r}; {suggest(str(key), OPTIONS_TO_SERVE)}")
    serves = set(method.serves)
    if isinstance(method, Extension):
        extended = Admm if isinstance(method, Admm) else Price
        if beyond := sorted(serves - extended.serves):
            raise InputError(f"the method {method.name} extends one that does not serve {', '.join(beyond)}")
    else:
        serves |= {"power_limit"} | ({"sites_per_user"} if "backhaul_data_mbps" in serves else set())
    follows: dict[str, object] = {"serves": frozenset(serves)}
    if "cancel_within" in serves:
        follows["cancels_within"] = tuple(dict.fromkeys((*method.cancels_within, "site")))
    if any(map(needs_revision_3, (*method.down.values(), *method.up.values()))):
        follows["first_revision"] = max(3, method.first_revision)
    vars(method).update(follows)
