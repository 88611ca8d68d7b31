"""How samples/ came about: `python tests/release/write_samples.py` lets release 0.1.0 write them again.

The three scenarios and the channel files are the inputs, and stay. The keys protect nothing but these tests.
"""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from release_support import HERE, SAMPLES, release_environment, run_python, unpack_release

COMMANDS = {
    "keys": "keygen coordinator roof haps",
    "run": "run simulated.toml --no-report",
    "comparison": "compare measured.toml --methods price,compressed --no-report",
    "sweep": "sweep simulated.toml --vary users=2,3 --method admm,mrt --networks 2 --workers 1 --no-report",
    "measured-sweep": "sweep measured.toml --method price --networks 2 --workers 1 --no-report",
    "reproduction": "reproduce --networks 1 --workers 1 --no-report",
}


def killed_continuous_run(environment):
    """A run without end, whose logs have rotated, and whose processes were killed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    pace = "--epochs 0 --set run.interval_s=0.3 --set run.log_mb=0.01"
    lines = [f"coordinator simulated.toml --bind {endpoint} --method price {pace}"]
    lines += [f"agent simulated.toml --connect {endpoint} --name {name}" for name in ("roof", "haps")]
    words = [[sys.executable, "-m", "vhetnet", *line.split(), "--out", "continuous"] for line in lines]
    processes = [subprocess.Popen(each, cwd=SAMPLES, env=environment) for each in words]
    log = SAMPLES / "continuous" / "epochs.jsonl"
    while not log.exists() or log.read_text().count("\n") < 6:
        time.sleep(0.01)
    for process in processes:
        process.kill()
        process.wait()


def main():
    for name in (*COMMANDS, "continuous"):
        shutil.rmtree(SAMPLES / name, ignore_errors=True)
    with tempfile.TemporaryDirectory() as release:
        assert unpack_release(Path(release))
        environment = release_environment(release)
        for name, line in COMMANDS.items():
            run_python(["-m", "vhetnet", *line.split(), "--out", name], SAMPLES, environment)
        killed_continuous_run(environment)
        (SAMPLES / "release.json").write_text(run_python([HERE / "describe_release.py"], SAMPLES, environment))
    for derived in (SAMPLES / "reproduction").glob("*.csv"):  # large, and never read back
        derived.unlink()
    # A study notes the full paths of its channel files. It knows them by their contents, so any folder will do.
    definition = SAMPLES / "measured-sweep" / "study.json"
    definition.write_text(definition.read_text().replace(str(SAMPLES.absolute()), "/data"))


if __name__ == "__main__":
    main()
