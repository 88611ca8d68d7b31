"""docs/research.md against the package."""

import re
import subprocess
import sys

from support import ROOT

import vhetnet


def test_the_page_names_every_public_name_and_no_other():
    page = (ROOT / "docs" / "research.md").read_text("utf-8")
    called = set(re.findall(r"(?<![`\"])\bvhetnet\.(\w+)", page))
    assert called <= set(vhetnet.__all__) <= called | set(re.findall(r"`(\w+)`", page))
    assert all(getattr(vhetnet, name) is not None for name in vhetnet.__all__)


def test_importing_and_solving_load_nothing_heavy():
    code = (
        "import sys, vhetnet; print('numpy' in sys.modules);"
        "network = vhetnet.draw_network(); vhetnet.evaluate(network[0], vhetnet.solve(*network).beamformers, -100);"
        "vhetnet.load_run;"
        "print(sorted({'cvxpy', 'scipy', 'matplotlib', 'h5py', 'zmq', 'joblib', 'pandas'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "[]"]
