"""Processes of release 0.1.0 with today's, over encrypted connections, with keys that the release made."""

import shutil

import numpy as np
import pytest
from release_support import SAMPLES, release_environment, run_python, unpack_release


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    if not unpack_release(folder):
        pytest.skip("git does not have the commit of release 0.1.0")
    environment = release_environment(folder)
    assert str(folder) in run_python(["-c", "import vhetnet; print(vhetnet.__file__)"], SAMPLES, environment)
    return environment


@pytest.fixture
def keyed_lab(lab):
    lab.scenario((SAMPLES / "simulated.toml").read_text())
    for key in shutil.copytree(SAMPLES / "keys", lab.folder / "keys").glob("*.key"):
        key.chmod(0o600)
    return lab


def start_agent(lab, name, environment=None):
    where = "--connect", f"tcp://127.0.0.1:{lab.port}", "--out", "out", "--keys", "keys"
    return lab.start("agent", "s.toml", "--name", name, *where, "--share-channel", env=environment)


@pytest.mark.parametrize("method", ["admm", "compressed"])
@pytest.mark.parametrize("coordinator_is", ["today's", "the release's"])
def test_old_and_new_processes_work_together(release, keyed_lab, coordinator_is, method):
    lab, environment = keyed_lab, None if coordinator_is == "today's" else release
    coordinator = lab.coordinator("--method", method, "--keys", "keys", "--epochs", 2, env=environment)
    agents = start_agent(lab, "haps", release), start_agent(lab, "roof")
    for process in (coordinator, *agents):
        process.ends()
    result, expected = lab.result(), lab.in_memory({"method": method})
    assert (result["status"], result["encrypted"], result["epochs"]) == ("converged", True, 2)
    assert result["pf"] == pytest.approx(expected.record["pf"], abs=2e-3)
    for name, beams in zip(("roof", "haps"), expected.beams, strict=True):
        assert np.linalg.norm(lab.beams(name)) == pytest.approx(np.linalg.norm(beams), rel=1e-3)


@pytest.mark.parametrize(
    ("setting", "needed"),
    [
        ("method=track", "the method track"),
        ("power_limit=antenna", "`power_limit`"),
        ("users_per_station=3", "`users_per_station`"),
    ],
)
def test_a_run_that_needs_more_refuses_an_old_agent_clearly(release, keyed_lab, setting, needed):
    keyed_lab.coordinator("--keys", "keys", "--set", "method=price", "--set", setting)
    old = start_agent(keyed_lab, "haps", release)
    assert old.wait(90) != 0
    assert f"this run needs {needed}, which the agent of station 'haps' is too old for; upgrade" in old.output
    assert "Traceback" not in old.output
