"""Compile the kernel. `python -m vhetnet.common.kernel.build` does it in place, and shows what went wrong.

The package's build runs this file before anything is installed, so it uses the standard library alone.
CC names the compiler, which must be GCC or Clang, and CFLAGS adds flags. With -DIMITATE_AVX512 among them, the variant
`avx512` keeps its vectors of 64 bytes but is made of AVX2 instructions, so that it can be tested on a CPU without them.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "c"
LIBRARY = "_native.abi3.so"
FLAGS = "-std=gnu11", "-O3", "-fPIC", "-pthread", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"
AVX2 = "-mavx2", "-mfma"
AVX512 = "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mprefer-vector-width=512"
LAYOUTS = {
    "one_lane": ("-DACROSS_LANES=0", "-DSINGLE=0"),
    "across_lanes": ("-DACROSS_LANES=1", "-DSINGLE=0"),
    "single": ("-DACROSS_LANES=1", "-DSINGLE=1"),
}


class BuildError(Exception):
    """The kernel cannot be compiled here."""


def source_digest() -> str:
    """A checksum of the C sources. The library carries that of the sources it was made from."""
    checksum = 0
    for name in sorted(os.listdir(SOURCES)):
        if name.endswith((".c", ".h")) and not name.startswith("."):
            checksum = zlib.crc32((SOURCES / name).read_bytes(), checksum)
    return f"{checksum:08x}"


def build(library: Path) -> None:
    """Write the extension module to `library`, whole or not at all."""
    compiler, include = _compiler(), Path(sysconfig.get_path("include"))
    if not (include / "Python.h").exists():
        raise BuildError(f"Python's headers are not in {include}; on Debian and Ubuntu, install python3-dev")
    command = [*compiler, *FLAGS, *shlex.split(os.environ.get("CFLAGS", ""))]
    sets = _instruction_sets(command)
    present = [f"-DWITH_{name.upper()}={name in sets:d}" for name in ("avx2", "avx512")]
    units = {
        "module": ["module.c", f"-I{include}", *present, f'-DSOURCE_DIGEST="{source_digest()}"'],
        "threads": ["threads.c"],
    }
    for instructions, flags in sets.items():
        for layout, macros in LAYOUTS.items():
            variant = f"{instructions}_{layout}"
            units[variant] = ["variant.c", f"-DVARIANT={variant}", *macros, *flags]
    shared = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
    with tempfile.TemporaryDirectory(prefix=".build-", dir=library.parent.absolute()) as scratch:
        objects = {name: f"{scratch}/{name}.o" for name in units}
        _run([[*command, "-c", *arguments, "-o", objects[name]] for name, arguments in units.items()])
        _run([[*command, *shared, *objects.values(), "-lm", "-o", f"{scratch}/{LIBRARY}"]])
        os.replace(f"{scratch}/{LIBRARY}", library)  # a running process keeps the file that it has loaded


def _instruction_sets(command: list[str]) -> dict[str, list[str]]:
    """The flags of each set that this compiler and its assembler can make, whatever the CPU that they run on."""
    sets = {"portable": ["-DREGISTER_BYTES=16"]}
    macros = _run([[*command, "-dM", "-E", "-x", "c", os.devnull]]).split()
    if "__x86_64__" in macros:
        sets["avx2"] = ["-DREGISTER_BYTES=32", *AVX2]
        flags = ["-DREGISTER_BYTES=64", *AVX2, *(["-Wno-psabi"] if "IMITATE_AVX512" in macros else AVX512)]
        with suppress(BuildError), tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "trial.c").write_text(
                "typedef float pack __attribute__((vector_size(64))); void square(pack *p) { *p *= *p; }\n"
            )
            _run([[*command, *flags, "-c", f"{scratch}/trial.c", "-o", f"{scratch}/trial.o"]])
            sets["avx512"] = flags
    return sets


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


def _run(commands: list[list[str]]) -> str:
    """Run the commands side by side, and return what they printed."""
    try:
        processes = [
            subprocess.Popen(command, cwd=SOURCES, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            for command in commands
        ]
    except OSError as error:
        raise BuildError(f"the compiler does not start: {error}") from None
    outputs = [process.communicate()[0].decode(errors="replace") for process in processes]
    for command, process, output in zip(commands, processes, outputs, strict=True):
        if process.returncode:
            raise BuildError(f"{shlex.join(command)} failed\n{output}")
    return "".join(outputs)


if __name__ == "__main__":
    try:
        build(FOLDER / LIBRARY)
    except (BuildError, OSError) as error:
        sys.exit(f"error: the C kernel cannot be built: {error}")
    print(f"Built {FOLDER.resolve() / LIBRARY}")
