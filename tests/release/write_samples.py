"""How samples/ came about: `python tests/release/write_samples.py 0.3.0` lets that release write its own again.

The scenarios, the site list and the channel files are the inputs, and stay. The keys protect nothing but these tests.
"""

import shutil
import socket
import subprocess
import sys
import tempfile
import time

from release_support import HERE, RELEASES, run_python

FIRST_COMMANDS = {
    "keys": "keygen coordinator roof haps",
    "run": "run simulated.toml --no-report",
    "comparison": "compare measured.toml --methods price,compressed --no-report",
    "sweep": "sweep simulated.toml --vary users=2,3 --method admm,mrt --networks 2 --workers 1 --no-report",
    "measured-sweep": "sweep measured.toml --method price --networks 2 --workers 1 --no-report",
    "reproduction": "reproduce --networks 1 --workers 1 --no-report",
}
SECOND_COMMANDS = {
    "tracked": "run simulated.toml --method track --epochs 2 --set model.speed_mps=1.4 --set track.frames=4 "
    "--set csi_error_db=-30 --no-report",
    "neighbours": "run simulated.toml --method price --set users_per_station=3 --set objective=max-min "
    "--set power_limit=antenna --set subcarriers=2 --no-report",
    "moving-sweep": "sweep simulated.toml --vary model.speed_mps=1,3 --method track,price --networks 2 "
    "--set run.epochs=2 --set track.frames=4 --set air.delay_s=0.01 --workers 1 --no-report",
}
THIRD_COMMANDS = {
    "scheduled": "run simulated.toml --method price --set fairness=band --set subcarriers=2 --set user_antennas=2 "
    "--set quantize=true --set radio.bandwidth_mhz=20 --set radio.evm_percent=3.5 --no-report",
    "joint-tracked": "run simulated.toml --method joint-track --epochs 2 --set model.speed_mps=1.4 "
    "--set model.step_s=0.001 --set track.frames=20 --set csi_error_db=-30 --no-report",
    "rates-sweep": "sweep simulated.toml --method price --set radio.bandwidth_mhz=20 --networks 2 --workers 1 "
    "--no-report",
    "plan": "plan sites.csv --scenario small-plan.toml --drops 2 --workers 1 --no-report",
}


def commands_of(release):
    """By the folder that each writes. A release runs its own, and those of the releases before it."""
    added = (FIRST_COMMANDS, SECOND_COMMANDS, THIRD_COMMANDS)[: RELEASES.index(release) + 1]
    return {name: line for commands in added for name, line in commands.items()}


def killed_continuous_run(samples, environment):
    """A run without end, whose logs have rotated, and whose processes were killed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    pace = "--epochs 0 --set run.interval_s=0.3 --set run.log_mb=0.01"
    lines = [f"coordinator simulated.toml --bind {endpoint} --method price {pace}"]
    lines += [f"agent simulated.toml --connect {endpoint} --name {name}" for name in ("roof", "haps")]
    words = [[sys.executable, "-m", "vhetnet", *line.split(), "--out", "continuous"] for line in lines]
    processes = [subprocess.Popen(each, cwd=samples, env=environment) for each in words]
    log = samples / "continuous" / "epochs.jsonl"
    while not log.exists() or log.read_text().count("\n") < 6:
        time.sleep(0.01)
    for process in processes:
        process.kill()
        process.wait()


def main(version):
    release = next(release for release in RELEASES if release.version == version)
    samples, commands = release.samples, commands_of(release)
    for name in (*commands, "continuous"):
        shutil.rmtree(samples / name, ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        environment = release.unpack(folder)
        assert environment
        for name, line in commands.items():
            run_python(["-m", "vhetnet", *line.split(), "--out", name], samples, environment)
        killed_continuous_run(samples, environment)
        (samples / "release.json").write_text(run_python([HERE / "describe_release.py"], samples, environment))
    for derived in (samples / "reproduction").glob("*.csv"):  # large, and never read back
        derived.unlink()
    # A study notes the full paths of its channel files. It knows them by their contents, so any folder will do.
    for definition in samples.glob("*/study.json"):
        definition.write_text(definition.read_text().replace(str(samples.absolute()), "/data"))


if __name__ == "__main__":
    main(sys.argv[1])
