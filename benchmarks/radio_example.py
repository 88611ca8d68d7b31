"""`python -m benchmarks.radio_example`: the frame rate of `track` through the feeds of examples/gnuradio/.

The tests run the example through these functions too.
"""

import functools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypedDict

from vhetnet.coordinator.records.logs import read_log
from vhetnet.terminal.tables import table

FRAMES = 3000
EXAMPLE = Path(__file__).parents[1] / "examples" / "gnuradio"


class Measurement(TypedDict):
    """What the flowgraph writes with --json."""

    sinr_db: list[float]
    se: list[float]
    frames_per_second: float
    answered: float
    latency_ms: list[float]


@functools.cache
def gnuradio_python() -> str | None:
    """$GNURADIO_PYTHON, this Python or the system's: the first that has GNU Radio."""
    for python in filter(None, (os.environ.get("GNURADIO_PYTHON"), sys.executable, "/usr/bin/python3")):
        probe = [python, "-I", "-c", "from gnuradio import gr, zeromq"]
        if Path(python).exists() and subprocess.run(probe, capture_output=True).returncode == 0:
            return python
    return None


def scenario_text() -> str:
    """The example's scenario, on ports that are free now."""
    with ExitStack() as held:

        def free_port(_: re.Match[str]) -> str:
            return f"127.0.0.1:{held.enter_context(socket.create_server(('127.0.0.1', 0))).getsockname()[1]}"

        return re.sub(r"127\.0\.0\.1:\d+", free_port, (EXAMPLE / "scenario.toml").read_text())


@contextmanager
def agents(folder: Path, scenario: str, *flags: str) -> Iterator[None]:
    """`vhetnet run` on this scenario, which it finds as scenario.toml. The run folder is out/."""
    (folder / "scenario.toml").write_text(scenario)
    command = [sys.executable, "-m", "vhetnet", "run", "scenario.toml", "--out=out", "--no-report", *flags]
    with (folder / "run.log").open("w") as log:
        run = subprocess.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
    try:
        yield
    except BaseException as error:
        error.add_note(f"`vhetnet run` said:\n{(folder / 'run.log').read_text()}")
        raise
    finally:
        run.send_signal(signal.SIGINT)
        try:
            run.wait(60)
        finally:
            run.kill()


def flowgraph(folder: Path, *flags: str) -> Measurement:
    """Run the flowgraph on the scenario in `folder` to its end."""
    python = gnuradio_python()
    if python is None:
        raise RuntimeError("GNU Radio is missing; install Debian's package gnuradio, or set GNURADIO_PYTHON")
    command = [python, str(EXAMPLE / "flowgraph.py"), "scenario.toml", "--json=measured.json", *flags]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)
    if done.returncode:
        raise RuntimeError(f"the flowgraph ended with code {done.returncode}:\n{done.stdout}{done.stderr}")
    measured: Measurement = json.loads((folder / "measured.json").read_text())
    return measured


def pace(*flags: str) -> list[str]:
    """What the radio measures, and the slower agent's own latency in the last epoch before the radio ended."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with agents(folder, scenario_text()):
            measured = flowgraph(folder, f"--frames={FRAMES}", *flags)
        *_, stations = (line["tracking"] for line in read_log(folder / "out", "epochs") if "tracking" in line)
    in_agent = [1e3 * max(own[key] for own in stations.values()) for key in ("latency_median_s", "latency_p99_s")]
    se = sum(measured["se"]) / len(measured["se"])
    rate = [f"{measured['frames_per_second']:.0f}", f"{measured['answered']:.1%}"]
    return [*rate, *(f"{value:.2f}" for value in (*measured["latency_ms"], *in_agent, se))]


if __name__ == "__main__":
    rows = [["lockstep, 5 ms frames", *pace()]]
    rows += [[f"real time, {ms:g} ms frames", *pace("--real-time", f"--frame-ms={ms}")] for ms in (5, 2, 1)]
    latencies = "radio to radio\nmedian ms", "99%", "in the agent\nmedian ms", "99%"
    print(table(["", "frames/s", "answered", *latencies, "mean SE"], rows))
