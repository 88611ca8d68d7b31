"""Release 0.1.0 as git holds it, and the samples that it wrote."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"
COMMIT = "2bfe63b"


def sample_json(name):
    return json.loads((SAMPLES / name).read_text())


def unpack_release(folder):
    """Put the release's code into `folder`. False if git, or the commit, is not at hand."""
    words = ["git", "archive", COMMIT, "vhetnet", "common", "coordinator", "bs_agent"]
    try:
        archive = subprocess.run(words, cwd=HERE.parent.parent, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in tar:
            if member.isfile():
                path = folder / member.name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(tar.extractfile(member).read())
    return True


def release_environment(folder):
    """The environment in which `import vhetnet` finds the release in `folder`, and not today's code."""
    return os.environ | {"PYTHONPATH": str(folder)}


def run_python(arguments, folder, environment=None):
    words = [sys.executable, *map(str, arguments)]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
