"""Which path runs: with no compiler, with a kernel that is stale or broken, and as the environment asks."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from kernel_support import COMPILED, needs_kernel
from support import ROOT

from vhetnet.common import kernel
from vhetnet.common.kernel.build import LIBRARY

DESCRIBE = "from vhetnet.common import kernel; print(kernel.description())"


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


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, kernel.MAX_THREADS),
        ("0::/pod/agent", {"pod/cpu.max": "300000 100000", "pod/agent/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, kernel.MAX_THREADS),
        ("no cgroups", {}, kernel.MAX_THREADS),
    ],
)
def test_threads_keep_within_the_cpu_quota(tmp_path, membership, files, cores):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert kernel.cpu_quota(tmp_path / "membership", tmp_path) == cores


def test_the_module_takes_its_own_reference_to_a_constant():
    """From Python 3.12 on these macros take none, so a binary that is built there would wear None out on 3.11."""
    for source in (ROOT / "common" / "kernel" / "c").iterdir():
        assert not re.search(r"Py_RETURN_\w+;", source.read_text()), source.name
