"""The earlier releases as git holds them, and the samples that each one wrote."""

import io
import json
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent


@dataclass(frozen=True)
class EarlierRelease:
    version: str
    commit: str
    lower_packages_in: str
    """The folder in which it installs `common`, `coordinator` and `bs_agent`."""

    def __str__(self):
        return self.version

    @property
    def samples(self):
        return HERE / "samples" / self.version

    @property
    def program(self):
        """A user's program that was written against it."""
        return import_module("program_{}_{}".format(*self.version.split(".")))

    @property
    def description(self):
        """What it accepted and computed, as describe_release.py printed it."""
        return self.json("release.json")

    def json(self, name):
        return json.loads((self.samples / name).read_text())

    def unpack(self, folder):
        """Put its code into `folder`, and return the environment in which `import vhetnet` finds it there.

        The result is None if git, or the commit, is not at hand.
        """
        words = ["git", "archive", self.commit, "vhetnet", "common", "coordinator", "bs_agent"]
        try:
            archive = subprocess.run(words, cwd=HERE.parent.parent, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return None
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            for member in tar:
                if member.isfile():
                    inside = "" if member.name.startswith("vhetnet/") else self.lower_packages_in
                    path = Path(folder, inside, member.name)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(tar.extractfile(member).read())
        return os.environ | {"PYTHONPATH": str(folder)}


FIRST, SECOND, THIRD = RELEASES = (
    EarlierRelease("0.1.0", "2bfe63b", ""),
    EarlierRelease("0.2.0", "42291ad", "vhetnet"),
    EarlierRelease("0.3.0", "dec7f80", "vhetnet"),
)
SHORTFALL, MOST_GAIN = 2e-3, 0.1
"""Rounding may move where a solve stops, by far less than its tolerance. A later release may also get closer to the
optimum, but no release was so far from it that more than `MOST_GAIN` is left."""


def is_as_good(now, then):
    """Whether today's value of an objective is the release's, or a little closer to the optimum."""
    return then - SHORTFALL <= now <= then + MOST_GAIN


def run_python(arguments, folder, environment=None):
    words = [sys.executable, *map(str, arguments)]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
