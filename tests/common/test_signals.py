"""Stopping a process."""

import subprocess
import sys

import pytest

SIGNAL_IN_A_DESTRUCTOR = """
import asyncio, signal, sys
from vhetnet.common.process import run_until_stopped

class Frame:
    def __del__(self):
        signal.raise_signal(signal.{name})

async def main():
    try:
        Frame()
        await asyncio.sleep(5)
        print("went on")
    finally:
        print("cleaned up")

try:
    run_until_stopped(main())
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_that_lands_in_a_destructor_still_stops_the_process(name):
    done = subprocess.run(
        [sys.executable, "-c", SIGNAL_IN_A_DESTRUCTOR.format(name=name)], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stdout, done.stderr) == (130, "cleaned up\n", "")
