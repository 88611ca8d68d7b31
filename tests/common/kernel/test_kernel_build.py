"""What is compiled, and which path runs: with no compiler, with a stale or broken kernel, and as the user asks."""

import ast
import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from kernel_support import COMPILED, needs_kernel
from support import ROOT

from vhetnet.common.kernel import build
from vhetnet.common.kernel.build import LIBRARY

DESCRIBE = "from vhetnet.common import kernel; print(kernel.description())"
WIDTH_KERNEL = """#include "vector.h"
typedef struct { double *width; } Arguments;
static Outcome run(Task *task) { *((const Arguments *)task->arguments)->width = WIDTH; return DONE; }
KERNEL(REGISTER) = {"register", run, {REQUIRED(Arguments, width, "1")}};
"""
WIDTHS = """
import numpy as np
from vhetnet.common import kernel
found, width = {}, np.zeros(1)
for path in kernel.paths()[:-1]:
    with kernel.using(path):
        kernel.native().register(width)
    found[path] = width.item()
print(found)
"""
needs_compiler = pytest.mark.skipif(not (COMPILED and shutil.which("cc")), reason="the C kernel cannot be built here")


def python(*arguments, folder=ROOT, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("VHETNET_")}
    environment |= {"PYTHONPATH": str(folder), **variables}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def copied_kernel(tmp_path):
    shutil.copytree(ROOT / "vhetnet", tmp_path / "vhetnet", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / "vhetnet" / "common" / "kernel"


def test_without_a_compiler_the_wheel_is_pure_and_solves_on_numpy(tmp_path):
    built = python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, CC="no-such-compiler")
    assert built.returncode == 0 and "there is no C compiler called no-such-compiler" in built.stderr
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    solve = "import vhetnet; print(vhetnet.solve(*vhetnet.draw_network(0), 'price').status)"
    ran = python("-c", f"{DESCRIBE}; {solve}", folder=tmp_path / "site")
    assert ran.stdout.startswith("NumPy, as the C kernel is not built; build it with:")
    assert (ran.stdout.splitlines()[-1], ran.stderr) == ("converged", "")


@needs_kernel
def test_a_failed_build_says_so_and_keeps_the_old_kernel(copied_kernel, tmp_path):
    built = python("-m", "vhetnet.common.kernel.build", folder=tmp_path, CC="false")
    assert built.returncode == 1 and built.stderr.startswith("error: the C kernel cannot be built")
    assert python("-c", DESCRIBE, folder=tmp_path).stdout == f"C kernel, {COMPILED[0]}\n"


@needs_kernel
@pytest.mark.parametrize(("file", "fault"), [("c/steering.h", "is older than its sources"), (LIBRARY, "does not load")])
def test_a_stale_or_broken_kernel_is_not_used(copied_kernel, tmp_path, file, fault):
    (copied_kernel / file).write_text("changed")
    ran = python("-c", DESCRIBE, folder=tmp_path)
    assert ran.stdout.startswith(f"NumPy, as the C kernel {fault}") and "RuntimeWarning" in ran.stderr
    assert fault in python("-c", DESCRIBE, folder=tmp_path, VHETNET_KERNEL="portable").stderr.splitlines()[-1]


@pytest.mark.parametrize("path", [*COMPILED, "numpy"])
def test_the_environment_picks_the_path(path):
    expected = "NumPy, as VHETNET_KERNEL asks" if path == "numpy" else f"C kernel, {path}"
    assert python("-c", DESCRIBE, VHETNET_KERNEL=path).stdout.strip() == expected


@pytest.mark.parametrize(("name", "value"), [("VHETNET_KERNEL", "fast"), ("VHETNET_THREADS", "-1")])
def test_a_wrong_variable_is_explained(name, value):
    ran = python("-m", "vhetnet", "--version", **{name: value})
    assert ran.returncode == 2 and name in ran.stderr and f"'{value}'" in ran.stderr and "Traceback" not in ran.stderr


@needs_kernel
def test_only_a_large_batch_asks_how_many_cores_the_process_may_use():
    program = """
import joblib, numpy as np
from vhetnet.common import kernel
from vhetnet.common.kernel import steering
joblib.cpu_count = lambda: print("asked") or 1
assert kernel.compiled()
for lanes in 2, 1000, 1000:
    print(lanes)
    steering.zero_forcing(np.ones((lanes, 16, 16), complex), 1.0)
"""
    assert python("-c", program).stdout.split() == ["2", "1000", "asked", "1000"]


@pytest.fixture
def small_kernel(copied_kernel):
    """The real build and module, with one small file of kernels in place of the large ones."""
    for source in (copied_kernel / "c").glob("*.c"):
        if source.name not in build.MODULE:
            source.write_text("")
    (copied_kernel / "c" / "width.c").write_text(WIDTH_KERNEL)
    return copied_kernel


def compile_in(folder, *flags):
    built = python("-m", "vhetnet.common.kernel.build", *flags, folder=folder, CFLAGS="-O0")
    assert built.returncode == 0, built.stderr
    return built.stdout


def widths_in(folder):
    return ast.literal_eval(python("-c", WIDTHS, folder=folder).stdout)


@needs_compiler
def test_a_checkout_compiles_for_this_cpu_and_only_what_has_changed(small_kernel, tmp_path):
    def objects():
        return {path.name: path.stat().st_ino for path in small_kernel.rglob("*.o")}

    def compiled_again(*flags):
        before = objects()
        said = compile_in(tmp_path, *flags)
        names = [name for name, _ in objects().items() - before.items()]
        assert (f": {len(names)} of its" in said) if names else ("Compiling" not in said)
        return names

    first = compiled_again()
    ((best, width),) = widths_in(tmp_path).items()
    assert width == {"portable": 2, "avx2": 4, "avx512": 8}[best]
    assert {name.split(".")[1] for name in first if name.count(".") == 3} == {best, "every_set"}

    for source in (small_kernel / "c").iterdir():
        source.touch()
    assert compile_in(tmp_path, "--quiet") == ""
    (small_kernel / LIBRARY).unlink()
    assert compiled_again() == []

    (small_kernel / "c" / "width.h").write_text("#define FACTOR 3\n")
    (small_kernel / "c" / "width.c").write_text(
        '#include "width.h"\n' + WIDTH_KERNEL.replace("WIDTH", "FACTOR * WIDTH")
    )
    assert len(compiled_again()) == 1
    (small_kernel / "c" / "width.h").write_text("#define FACTOR 5\n")
    assert [name.split(".")[0] for name in compiled_again()] == ["width"]
    assert (widths_in(tmp_path), len(objects())) == ({best: 5 * width}, len(first))

    assert not any(f".{best}." in name or "every_set" in name for name in compiled_again("--all"))
    assert compile_in(tmp_path, "--quiet") == ""  # which keeps the sets that were asked for
    widths = widths_in(tmp_path)
    assert (next(iter(widths)), widths["portable"], widths.get("avx2", 20)) == (best, 10, 20)


@needs_compiler
@pytest.mark.skipif(platform.machine() != "x86_64", reason="other CPUs have one instruction set")
def test_a_wheel_has_every_instruction_set(small_kernel, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(small_kernel, source / "common" / "kernel")
    shutil.copytree(ROOT / "vhetnet" / "api", source / "vhetnet" / "api")
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "vhetnet/__init__.py"):
        shutil.copy(ROOT / name, source / name)
    built = python("-m", "hatchling", "build", "--target", "wheel", folder=source, CFLAGS="-O0")
    assert "Compiling the C kernel for portable, avx2, avx512" in built.stderr
    (wheel,) = (zipfile.ZipFile(path) for path in (source / "dist").glob("*-abi3-*.whl"))
    library = wheel.read(f"vhetnet/common/kernel/{LIBRARY}")
    assert all(f"width.{name}.".encode() in library for name in ("portable", "avx2", "avx512"))
    assert not [name for name in wheel.namelist() if name.endswith(".o")]


@needs_compiler
@pytest.mark.skipif(platform.machine() != "x86_64" or "avx512" in COMPILED, reason="needs an x86 CPU without AVX-512")
def test_a_kernel_from_another_cpu_is_not_run(small_kernel, tmp_path):
    compiler = tmp_path / "on-a-newer-cpu"
    compiler.write_text('#!/bin/sh\ncase "$*" in *=native*) exec cc "$@" -march=skylake-avx512;; esac\nexec cc "$@"\n')
    compiler.chmod(0o755)
    built = python("-m", "vhetnet.common.kernel.build", folder=tmp_path, CC=str(compiler), CFLAGS="-O0")
    assert "for avx512:" in built.stdout
    described = python("-c", DESCRIBE, folder=tmp_path).stdout
    assert described.startswith("NumPy, as the C kernel was built for another CPU") and described.endswith("--all\n")


def test_the_module_takes_its_own_reference_to_a_constant():
    """From Python 3.12 on these macros take none, so a binary that is built there would wear None out on 3.11."""
    for source in (ROOT / "common" / "kernel" / "c").iterdir():
        assert not re.search(r"Py_RETURN_\w+;", source.read_text()), source.name
