"""Digests of a user's own code, by which a resume knows that it is still the same.

They cover the modules of a class and all that those import, also inside functions. A package from an index is known by
its version alone. Files that the code opens by itself, such as trained weights, are not seen.
"""

import ast
import dis
import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

Digests = dict[str, str]
"""Digests, each under a description of what it covers: "the module helpers", or "RHO" for a name in a script or a
notebook.
"""
MODULE = "the module "
NOT_OWN = frozenset({"vhetnet", "numpy", "scipy", "__main__"})
"""These do not count as the user's code. A script also holds the call of the study, which may change."""
EDITED = " edited to "

_when_loaded: dict[str, tuple[ModuleSpec, str]] = {}
"""The first digest of each module that Python holds. A reload gives it another `ModuleSpec`."""


def code_digests(classes: Iterable[type]) -> Digests:
    found: Digests = {}
    for own in classes:
        walk = _Walk(own.__module__.partition(".")[0], found)
        walk.add_value(own.__qualname__, own)
    return found


def code_changes(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """In words. An edit that adds or drops an import is named, and not all that came or went with it."""
    edited = [f"{name} has changed" for name in then if now.get(name, then[name]) != then[name]]
    gone = [f"{name} is no longer used" for name in then if name not in now]
    return edited or gone + [f"{name} was not used then" for name in now if name not in then]


def edited_since_loading(digests: Mapping[str, str]) -> list[str]:
    """The modules whose file is no longer what this process runs."""
    return [name for name, digest in digests.items() if EDITED in digest]


def other_modules_here(digests: Mapping[str, str]) -> list[str]:
    """Those of another process's modules of which this process has another version."""
    specs = {name: _spec(name.removeprefix(MODULE)) for name in digests if name.startswith(MODULE)}
    return [name for name, spec in specs.items() if spec and spec.has_location and _of_module(spec) != digests[name]]


class _Walk:
    """From a class to all code that it may run. `package` is the class's own, which counts even if it is installed."""

    def __init__(self, package: str, found: Digests) -> None:
        self._package, self._found = package, found
        self._seen: set[int] = set()

    def add_value(self, name: str, value: object) -> None:
        if isinstance(value, staticmethod | classmethod):
            value = value.__func__
        elif isinstance(value, property):
            value = value.fget
        if isinstance(value, ModuleType):
            self._add_module(value.__name__)
        elif not callable(value) and (text := _constant(value)) is not None:
            self._found[name] = _digest(text.encode())
        elif id(value) not in self._seen:
            self._seen.add(id(value))
            self._add_code(inspect.unwrap(value) if callable(value) else value)

    def _add_code(self, value: object) -> None:
        """Code that has no module file, as in a script, a notebook or a factory, is digested as Python objects."""
        if not isinstance(value, type | FunctionType):
            value = type(value)
        self._add_module(value.__module__)
        is_named_there = getattr(sys.modules.get(value.__module__), value.__qualname__, None) is value
        if value.__module__ != "__main__" and (is_named_there or MODULE + value.__module__ not in self._found):
            return
        if isinstance(value, FunctionType):
            self._add_function(value)
            return
        for base in value.__bases__:
            self.add_value(base.__qualname__, base)
        for key, member in vars(value).items():
            if isinstance(member, FunctionType) or not key.startswith(("__", "_abc_")):
                self.add_value(f"{value.__qualname__}.{key}", member)

    def _add_function(self, function: FunctionType) -> None:
        codes, name = list(_with_inner(function.__code__)), function.__qualname__
        steps = [(code.co_code, code.co_names, [_constant(each) for each in code.co_consts]) for code in codes]
        text = repr([steps, _constant(function.__defaults__), _constant(function.__kwdefaults__)])
        self._found[name] = _digest(text.encode())
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "IMPORT_NAME":
                self._add_module(step.argval)
            elif step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                self.add_value(step.argval, function.__globals__[step.argval])
        for variable, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                self.add_value(f"{variable} in {name}", cell.cell_contents)

    def _add_module(self, name: str) -> None:
        package = name.partition(".")[0]
        if not name or package in NOT_OWN or package in sys.stdlib_module_names or MODULE + name in self._found:
            return
        self._add_module(name.rpartition(".")[0])
        if MODULE + name in self._found or (spec := _spec(name)) is None or not spec.has_location:
            return
        if package != self._package and {"site-packages", "dist-packages"} & {*Path(str(spec.origin)).parts}:
            self._found[f"the package {package}"] = _version(package)
            return
        self._found[MODULE + name] = _of_module(spec)
        for imported in _imports(spec):
            self._add_module(imported)


def _constant(value: object) -> str | None:
    """The same text in every process for plain data; None for anything else."""
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype} {value.shape} {_digest(value.tobytes())}"
    if isinstance(value, list | tuple):
        return repr([_constant(item) for item in value])
    if isinstance(value, set | frozenset | dict):
        return repr(sorted(str(_constant(item)) for item in (value.items() if isinstance(value, dict) else value)))
    return None


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _with_inner(inner)


def _spec(name: str) -> ModuleSpec | None:
    """Where a module is, found without running it."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    with suppress(ImportError, KeyError, ValueError):
        if "." not in name:
            return find_spec(name)
        if (parent := _spec(name.rpartition(".")[0])) and parent.submodule_search_locations:
            return PathFinder.find_spec(name, list(parent.submodule_search_locations))
    return None


def _contents(spec: ModuleSpec) -> bytes:
    try:
        return Path(str(spec.origin)).read_bytes()
    except OSError:
        return b""


def _of_module(spec: ModuleSpec) -> str:
    """Of a module that was edited after Python loaded it, a text that equals the digest of neither version."""
    on_disk = _digest(_contents(spec).replace(b"\r\n", b"\n"))
    if spec.name not in sys.modules:
        return on_disk
    if spec.name not in _when_loaded or _when_loaded[spec.name][0] is not spec:
        _when_loaded[spec.name] = spec, on_disk
    loaded = _when_loaded[spec.name][1]
    return on_disk if loaded == on_disk else loaded + EDITED + on_disk


def _imports(spec: ModuleSpec) -> Iterator[str]:
    """The names of all that it may import. What it has imported by a computed name is among its variables."""
    with suppress(SyntaxError, ValueError, ImportError):  # a compiled module has no text
        for node in ast.walk(ast.parse(decode_source(_contents(spec)))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), spec.parent)
                yield from (source, *(f"{source}.{alias.name}" for alias in node.names))
    if spec.name in sys.modules:
        held = [value for value in vars(sys.modules[spec.name]).values() if isinstance(value, ModuleType)]
        # Python also enters every submodule in its package, whoever has imported it.
        yield from (module.__name__ for module in held if not module.__name__.startswith(f"{spec.name}."))


@cache
def _distributions() -> Mapping[str, list[str]]:
    from importlib.metadata import packages_distributions

    return packages_distributions()


def _version(package: str) -> str:
    from importlib.metadata import version

    return ", ".join(version(name) for name in _distributions().get(package, []))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
