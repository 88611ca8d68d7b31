"""Installing from a wheel and from a git URL, and the Makefile's check of Python. Nothing is downloaded."""

import os
import shutil
import sys
import sysconfig

import pytest
from compose_images import ROOT, run
from compose_support import fresh_checkout, read

PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
OFFLINE = "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"


def wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source.parent, source)
    return next(source.parent.glob("vhetnet-*.whl"))


def git_url(source):
    settings = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], ["commit", "--message=test"]):
        run("git", *settings, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_runs_outside_the_checkout(package, tmp_path):
    source, target, elsewhere = fresh_checkout(tmp_path / "source"), tmp_path / "target", tmp_path / "elsewhere"
    run(*PIP, "install", *OFFLINE, "--target", target, package(source))
    shutil.rmtree(source)
    elsewhere.mkdir()
    # With -S, the dependencies are found, but not the editable install that would hide a file missing from the wheel.
    path = os.pathsep.join([str(target), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    command, options = (sys.executable, "-S", target / "bin/vhetnet"), {"env": os.environ | {"PYTHONPATH": path}}
    assert "Status: converged" in run(*command, "run", cwd=elsewhere, **options).stdout
    (folder,) = (elsewhere / "runs").iterdir()
    assert len(read(folder / "result.json")["se"]) == 16
    assert "<img" in (folder / "report.html").read_text("utf-8")
    assert "First build the image" in run(*command, "compose", cwd=elsewhere, **options).stdout


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_explains_an_old_python(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / "python"
    old.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 10, 0); $2"\n')
    old.chmod(0o755)
    made = run("make", "run", f"PYTHON={old}", cwd=tmp_path, check=False)
    assert made.returncode != 0
    assert "needs Python 3.11 or later" in made.stderr
    assert not (tmp_path / ".venv").exists()
