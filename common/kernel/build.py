"""Compile the kernel. `python -m vhetnet.common.kernel.build` does it in place, and shows what went wrong.

It builds the one instruction set that this CPU will use, or with `--all` every set. An object is named by the contents
of its sources, and is kept, so only what has changed is compiled again.

A new file in c/ needs no entry here. Its `KERNEL`s are built for each instruction set, to run lane by lane.

The package's build runs this file before anything is installed, so it uses the standard library alone.
CC names the compiler, which must be GCC or Clang, and CFLAGS adds flags. With -DIMITATE_AVX512 among them, the variant
`avx512` keeps its vectors of 64 bytes but is made of AVX2 instructions, so that it can be tested on a CPU without them.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "c"
OBJECTS = FOLDER / "__pycache__" / "objects"
LIBRARY = "_native.abi3.so"

MODULE = "module.c", "threads.c"
SCALAR = "block1.c", "codes.c"
"""These gain nothing from wider registers, so one object serves every instruction set."""
ACROSS_LANES = "beams.c", "priced.c", "targets.c"
"""These are also built with a lane in each element of a register, in double and in single precision."""
WITH_STEERING = *ACROSS_LANES, "block2.c", "descent.c", "joint.c", "rounding.c"
"""These make one object, in this order. Each alone would compile the routines of steering.h again."""

FLAGS = "-std=gnu11", "-O3", "-fPIC", "-pthread", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"
LEAN_GCC = (
    "-fno-inline-functions", "-fno-ipa-cp-clone", "-fno-unswitch-loops", "-fno-split-loops",
    "--param=vect-epilogues-nomask=0",
)  # fmt: skip
"""The sources say what to inline. GCC's further copies of code take a third of its time, for about 3% of speed."""
AVX2 = "-mavx2", "-mfma"
AVX512 = "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"
REGISTER_BYTES = {"every_set": 16, "portable": 16, "avx2": 32, "avx512": 64}
LAYOUTS = {
    "one_lane": ("-DACROSS_LANES=0", "-DSINGLE=0"),
    "lanes_in_double": ("-DACROSS_LANES=1", "-DSINGLE=0", "-fno-tree-vectorize"),
    "lanes_in_single": ("-DACROSS_LANES=1", "-DSINGLE=1", "-fno-tree-vectorize"),
}
"""Across lanes every value is a vector already, so the compiler's own search for vectors would only cost time."""

Flags = tuple[str, ...]


class BuildError(Exception):
    """The kernel cannot be compiled here."""


class Unit(NamedTuple):
    """One run of the compiler."""

    name: str
    files: tuple[str, ...]
    flags: Flags


def source_digest() -> str:
    """A checksum of the C sources. The library carries that of the sources it was made from."""
    checksum = 0
    for name in _source_names():
        checksum = zlib.crc32((SOURCES / name).read_bytes(), checksum)
    return f"{checksum:08x}"


def build(library: Path, every_set: bool, say: Callable[[str], None] = print, objects: Path = OBJECTS) -> bool:
    """Write the extension module to `library`, whole or not at all. Return False if it was up to date."""
    include = Path(sysconfig.get_path("include"))
    compiler, own_flags = _compiler(), shlex.split(os.environ.get("CFLAGS", ""))
    if not (include / "Python.h").exists():
        raise BuildError(f"Python's headers are not in {include}; on Debian and Ubuntu, install python3-dev")
    macros = _macros((*compiler, *FLAGS, *own_flags))
    command = *compiler, *FLAGS, *(() if "__clang__" in macros else LEAN_GCC), *own_flags
    sets = _instruction_sets(command, macros, every_set)
    folder = objects.absolute() / _hash([*command, macros])  # the macros name the compiler's version and its target
    units = {folder / _object_name(unit): unit for unit in _units(sets, include)}
    recipe = [source_digest(), folder.name, *(path.name for path in units)]
    built = library.read_bytes() if library.exists() else b""
    if all(word.encode() in built for word in recipe):
        return False
    if missing := {path: unit for path, unit in units.items() if not path.exists()}:
        say(f"Compiling the C kernel for {', '.join(sets)}: {len(missing)} of its {len(units)} parts")
        folder.mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(partial(_compile, command), missing.values(), missing))
    _link(command, units, recipe, library)
    return True


def _source_names() -> list[str]:
    return [name for name in sorted(os.listdir(SOURCES)) if name.endswith((".c", ".h")) and not name.startswith(".")]


def _units(sets: dict[str, Flags], include: Path) -> Iterator[Unit]:
    """The longest come first, so that the cores end together."""

    def variant(files: tuple[str, ...], instructions: str, layout: str = "one_lane") -> Unit:
        which = f"-DINSTRUCTIONS={instructions.upper()}", f"-DLAYOUT={layout.upper()}"
        flags = *which, f"-DREGISTER_BYTES={REGISTER_BYTES[instructions]}", *LAYOUTS[layout]
        return Unit(f"{Path(files[0]).stem}.{instructions}.{layout}", files, (*flags, *sets.get(instructions, ())))

    others = [name for name in _source_names() if name.endswith(".c") and name not in MODULE + SCALAR + WITH_STEERING]
    yield from (variant(WITH_STEERING, name) for name in sets)
    yield from (variant(ACROSS_LANES, name, layout) for name in sets for layout in LAYOUTS if layout != "one_lane")
    yield from (variant((file,), name) for name in sets for file in others)
    yield from (variant((file,), "every_set") for file in SCALAR)
    yield from (Unit(Path(file).stem, (file,), (f"-I{include}",)) for file in MODULE)


def _object_name(unit: Unit) -> str:
    """It changes with the unit's flags, its files, and every header of ours that they include."""
    texts, waiting = dict[str, str](), list(unit.files)
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name] = (SOURCES / name).read_text("utf-8")
            waiting += re.findall(r'^\s*#\s*include\s*"(.+)"', texts[name], re.MULTILINE)
    return f"{unit.name}-{_hash([*unit.flags, *texts.values()])}.o"


def _hash(texts: Sequence[str]) -> str:
    return sha256(repr(texts).encode()).hexdigest()[:16]


def _compile(command: Flags, unit: Unit, target: Path) -> None:
    """Write the object whole or not at all, and drop those of the unit's earlier sources."""
    *first_files, last_file = unit.files
    includes = [word for file in first_files for word in ("-include", file)]
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        _run([*command, *unit.flags, *includes, "-c", last_file, "-o", f"{scratch}/unit.o"])
        os.replace(f"{scratch}/unit.o", target)
    for earlier in set(target.parent.glob(f"{unit.name}-*.o")) - {target}:
        earlier.unlink(missing_ok=True)


def _link(command: Flags, objects: Iterable[Path], recipe: list[str], library: Path) -> None:
    shared = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
    with tempfile.TemporaryDirectory(prefix=".build-", dir=library.parent.absolute()) as scratch:
        Path(scratch, "recipe.c").write_text(f'const char RECIPE[] = "{" ".join(recipe)}";\n')
        _run([*command, *shared, f"{scratch}/recipe.c", *map(str, objects), "-lm", "-o", f"{scratch}/{LIBRARY}"])
        os.replace(f"{scratch}/{LIBRARY}", library)  # a running process keeps the file that it has loaded


def _instruction_sets(command: Flags, macros: str, every_set: bool) -> dict[str, Flags]:
    """The flags of each set that this compiler and its assembler can make, or of the best of them that this CPU has."""
    if "__x86_64__" not in macros:
        return {"portable": ()}
    wide = ("-Wno-psabi",) if "IMITATE_AVX512" in macros else (*AVX512, "-mprefer-vector-width=512")
    sets: dict[str, Flags] = {"portable": (), "avx2": AVX2, "avx512": (*AVX2, *wide)}
    if not every_set:
        native = ""
        with suppress(BuildError):  # a cross-compiler knows no native CPU
            native = _macros((*command, "-march=native"))
        lacking = {flag for flag in AVX2 + AVX512 if f"__{flag.removeprefix('-m').upper()}__" not in native}
        sets = {name: flags for name, flags in sets.items() if lacking.isdisjoint(flags)}
    if "avx512" in sets and not _has_wide_vectors((*command, *sets["avx512"])):
        del sets["avx512"]
    return sets if every_set else dict([sets.popitem()])


def _has_wide_vectors(command: Flags) -> bool:
    with suppress(BuildError), tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "trial.c").write_text(
            "typedef float pack __attribute__((vector_size(64))); void square(pack *p) { *p *= *p; }\n"
        )
        _run([*command, "-c", f"{scratch}/trial.c", "-o", f"{scratch}/trial.o"])
        return True
    return False


def _macros(command: Flags) -> str:
    return "\n".join(sorted(_run([*command, "-dM", "-E", "-x", "c", os.devnull]).splitlines()))


def _compiler() -> list[str]:
    if os.name != "posix":
        raise BuildError("it needs Linux, macOS or another POSIX system")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        raise BuildError("it uses Python's stable interface, which a free-threaded Python lacks")
    named = shlex.split(os.environ.get("CC", ""))
    candidates = [named] if named else [["cc"], ["gcc"], ["clang"]]
    for candidate in candidates:
        if shutil.which(candidate[0]):
            return candidate
    raise BuildError(f"there is no C compiler called {' or '.join(c[0] for c in candidates)}; install GCC or Clang")


def _run(command: list[str]) -> str:
    """Return what the command printed."""
    try:
        done = subprocess.run(command, cwd=SOURCES, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
    except OSError as error:
        raise BuildError(f"the compiler does not start: {error}") from None
    if done.returncode:
        raise BuildError(f"{shlex.join(command)} failed\n{done.stdout}")
    return done.stdout


def main() -> None:
    import argparse

    parser = argparse.ArgumentParser("python -m vhetnet.common.kernel.build", description="Compile the C kernel.")
    parser.add_argument("--all", action="store_true", help="every instruction set, and not this CPU's alone")
    parser.add_argument("--quiet", action="store_true", help="say nothing unless there is something to compile")
    arguments, library = parser.parse_args(), FOLDER.resolve() / LIBRARY
    try:
        is_new = build(library, arguments.all, partial(print, flush=True))
    except (BuildError, OSError) as error:
        sys.exit(f"error: the C kernel cannot be built: {error}")
    if not arguments.quiet:
        print(f"Built {library}" if is_new else f"{library} is up to date")


if __name__ == "__main__":
    main()
