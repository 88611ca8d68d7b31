"""Commands that start in milliseconds: each is forked from a server that has already imported the package.

Most of a short command's time is Python's start. A forked command is still a process of its own, with its own folder,
output, signals and exit code.
"""

import atexit
import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

from vhetnet.cli import COMMANDS, main


def _read_at_start():
    """The variables that Python or the package reads as it starts. Libraries set others, which must not count."""
    return {name: value for name, value in os.environ.items() if name.startswith(("PYTHON", "VHETNET_", "LC_"))}


@cache
def _server():
    """Its context, and the environment that it started in."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["warm_imports"])
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    with mock.patch.dict(os.environ, PYTHONPATH=path):  # some versions of Python do not hand `sys.path` on
        multiprocessing.forkserver.ensure_running()
    return context, _read_at_start()


def can_fork(arguments):
    """A test that has changed those variables gets a new interpreter."""
    return sys.platform == "linux" and arguments[0] in COMMANDS and _server()[1] == _read_at_start()


def _main(arguments, folder, log, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    with open(log, "a") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    sys.argv, sys.path[0] = ["vhetnet", *arguments], str(folder)
    try:
        main()
    finally:
        atexit._run_exitfuncs()  # as a whole interpreter would; multiprocessing ends its children without


class ForkedProcess:
    """The part of `subprocess.Popen` that the tests use."""

    def __init__(self, arguments, folder, log):
        self.args = arguments
        self._process = _server()[0].Process(target=_main, args=(arguments, folder, log, dict(os.environ)))
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()
