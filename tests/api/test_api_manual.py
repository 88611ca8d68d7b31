"""docs/python.md against the package."""

import re
import subprocess
import sys

import pytest
from support import ROOT

import vhetnet

PAGE = (ROOT / "docs" / "python.md").read_text("utf-8")


def test_the_page_lists_exactly_the_public_names():
    overview = PAGE.split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", overview, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(vhetnet.__all__)
    assert all(getattr(vhetnet, name) is not None for name in vhetnet.__all__)


@pytest.mark.slow
def test_the_examples_run_in_order(tmp_path, monkeypatch):
    """As in a notebook. A block of `sh` is run as a command."""
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```(python|sh)\n(.*?)```", PAGE, re.DOTALL), {"__name__": "notebook"}
    assert len(blocks) == PAGE.count("```") // 2 > 0
    for language, code in blocks:
        if language == "sh":
            subprocess.run([sys.executable, "-m", *code.split()], check=True, timeout=240)
        else:
            exec(code, names)


def test_importing_and_solving_load_nothing_heavy():
    code = (
        "import sys, vhetnet; print('numpy' in sys.modules);"
        "network = vhetnet.draw_network(); vhetnet.evaluate(network[0], vhetnet.solve(*network).beamformers, -100);"
        "vhetnet.load_run;"
        "print(sorted({'cvxpy', 'scipy', 'matplotlib', 'h5py', 'zmq', 'joblib', 'pandas'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "[]"]
