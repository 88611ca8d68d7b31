"""Installing from a wheel, an sdist and a git URL, and the Makefile's check of Python. Nothing is downloaded."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from compose_images import ROOT, run
from compose_support import fresh_checkout, read

PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
OFFLINE = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"
FOLDERS = "common", "bs_agent", "coordinator"
USERS_PROGRAM = """
import bs_agent, common, coordinator, vhetnet
assert bs_agent.MINE and common.MINE and coordinator.MINE
print(vhetnet.solve(*vhetnet.draw_network(), method="price").status)
"""


def wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("vhetnet-*.whl"))


def sdist(source):
    run(sys.executable, "-m", "hatchling", "build", "--target=sdist", "--directory", source.parent, cwd=source)
    return next(source.parent.glob("vhetnet-*.tar.gz"))


def git_url(source):
    settings = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], ["commit", "--message=test"]):
        run("git", *settings, *command, cwd=source)
    return f"git+{source.as_uri()}"


def checkout_without_links(source):
    """As git leaves it on Windows: each link is a plain file that holds its target. It gets no compiler either."""
    links = [path for path in (source / "vhetnet").iterdir() if path.is_symlink()]
    assert {link.name for link in links} == set(FOLDERS)
    for link in links:
        target = os.readlink(link)
        link.unlink()
        link.write_text(target)
    return source


def test_a_wheel_is_tagged_with_the_cpu_that_its_kernel_is_for():
    platform_tag = runpy.run_path(str(ROOT / "hatch_build.py"))["platform_tag"]
    assert platform_tag("macosx-11.0-universal2", "arm64") == "macosx_11_0_arm64"
    assert platform_tag("linux-x86_64", "x86_64") == "linux_x86_64"


def modules(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*.py")}


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, sdist, git_url, checkout_without_links])
def test_an_installed_copy_works_beside_a_users_own_modules(package, tmp_path, monkeypatch):
    monkeypatch.delenv("VHETNET_KERNEL", raising=False)
    monkeypatch.setenv("CFLAGS", "-O0")  # it compiles faster
    has_compiler = package is not checkout_without_links and shutil.which("cc") is not None
    monkeypatch.setenv("CC", "cc" if has_compiler else "absent")
    source, target, elsewhere = fresh_checkout(tmp_path / "source"), tmp_path / "target", tmp_path / "elsewhere"
    expected = modules(source / "vhetnet") | {f"{name}/{each}" for name in FOLDERS for each in modules(source / name)}
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, package(source))
    shutil.rmtree(source)
    assert {path.name for path in target.iterdir() if path.suffix != ".dist-info"} == {"vhetnet", "bin"}
    assert modules(target / "vhetnet") == expected
    assert (target / "vhetnet/py.typed").is_file()

    elsewhere.mkdir()
    for name in FOLDERS:
        (elsewhere / f"{name}.py").write_text("MINE = True\n")
    # With -S, the dependencies are found, but not the editable install that would hide a file missing from the wheel.
    path = os.pathsep.join([str(target), str(Path(np.__file__).parents[1])])

    def python(*arguments):
        return run(sys.executable, "-S", *arguments, cwd=elsewhere, env=os.environ | {"PYTHONPATH": path}).stdout

    assert python("-c", USERS_PROGRAM) == "converged\n"
    assert ("C kernel" if has_compiler else "NumPy") in python(target / "bin/vhetnet", "--version")
    if package is wheel:
        assert "Status: converged" in python(target / "bin/vhetnet", "run")
        (folder,) = (elsewhere / "runs").iterdir()
        assert len(read(folder / "result.json")["se"]) == 16
        assert "<img" in (folder / "report.html").read_text("utf-8")
        assert "First build the image" in python(target / "bin/vhetnet", "compose")


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_explains_an_old_python(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt", "hatch_build.py"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / "python"
    old.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 10, 0); $2"\n')
    old.chmod(0o755)
    made = run("make", "run", f"PYTHON={old}", cwd=tmp_path, check=False)
    assert made.returncode != 0
    assert "needs Python 3.11 or later" in made.stderr
    assert not (tmp_path / ".venv").exists()
