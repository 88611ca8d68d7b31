"""Processes of the earlier releases with today's, over encrypted connections, with keys that each release made."""

import shutil

import numpy as np
import pytest
from release_support import FIRST, RELEASES, SECOND, SHORTFALL, THIRD, is_as_good, run_python

from vhetnet.common.scenario import load_scenario
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.memory import MemoryNetwork


@pytest.fixture(scope="module")
def environments(tmp_path_factory):
    """For each release, the environment in which its code runs."""
    found = {}
    for release in RELEASES:
        folder = tmp_path_factory.mktemp("release")
        found[release] = release.unpack(folder)
        if found[release] is None:
            pytest.skip(f"git does not have the commit of release {release}")
        where = run_python(["-c", "import vhetnet; print(vhetnet.__file__)"], release.samples, found[release])
        assert str(folder) in where
    return found


@pytest.fixture
def keyed_lab(lab, release):
    lab.scenario((release.samples / "simulated.toml").read_text())
    for key in shutil.copytree(release.samples / "keys", lab.folder / "keys").glob("*.key"):
        key.chmod(0o600)
    return lab


def start_agent(lab, name, environment=None):
    where = "--connect", f"tcp://127.0.0.1:{lab.port}", "--out", "out", "--keys", "keys"
    return lab.start("agent", "s.toml", "--name", name, *where, "--share-channel", env=environment)


def run_together(lab, old, coordinator_is, settings):
    """Two epochs with an old agent, one of today, and either coordinator. It returns the same run in memory."""
    lab.scenario(
        "".join(f"{key} = {toml_text(value)}\n" for key, value in settings.items())
        + (lab.folder / "s.toml").read_text()
    )
    coordinator = lab.coordinator("--keys", "keys", "--epochs", 2, env=None if coordinator_is == "today's" else old)
    for process in (coordinator, start_agent(lab, "haps", old), start_agent(lab, "roof")):
        process.ends()
    return list(MemoryNetwork(load_scenario(lab.folder / "s.toml")).epochs(2))[-1]


@pytest.mark.parametrize(
    ("release", "settings"),
    [
        (FIRST, {"method": "admm"}),
        pytest.param(FIRST, {"method": "compressed"}, marks=pytest.mark.slow),
        pytest.param(SECOND, {"method": "admm"}, marks=pytest.mark.slow),
        pytest.param(SECOND, {"method": "compressed", "float32": True}, marks=pytest.mark.slow),
        (SECOND, {"method": "price", "users_per_station": 3, "power_limit": "antenna"}),
        pytest.param(THIRD, {"method": "admm", "radio.evm_percent": 3.5}, marks=pytest.mark.slow),
        (THIRD, {"method": "compressed", "quantize": True}),
        (THIRD, {"method": "price", "quantize": True, "users_per_station": 3, "fairness": "band", "subcarriers": 2}),
        pytest.param(THIRD, {"method": "price", "user_antennas": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("coordinator_is", ["today's", "the release's"])
def test_old_and_new_processes_work_together(release, environments, keyed_lab, coordinator_is, settings):
    lab = keyed_lab
    expected = run_together(lab, environments[release], coordinator_is, settings)
    result = lab.result()
    assert (result["status"], result["encrypted"], result["epochs"]) == ("converged", True, 2)
    if coordinator_is == "today's":
        assert result["pf"] == pytest.approx(expected.record["pf"], abs=SHORTFALL)
    else:
        assert is_as_good(expected.record["pf"], result["pf"])
    for name, beams in zip(("roof", "haps"), expected.beams, strict=True):
        assert np.linalg.norm(lab.beams(name)) == pytest.approx(np.linalg.norm(beams), rel=1e-2)


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=str)
def test_an_old_agent_serves_a_run_with_rates(release, environments, keyed_lab):
    """The bandwidth and the noise figure ask nothing new of an agent, whose scenario does not have them."""
    radio = {"method": "price", "radio.bandwidth_mhz": 20, "radio.noise_figure_db": 7}
    coordinator = keyed_lab.coordinator("--keys", "keys", *(f"--set={key}={value}" for key, value in radio.items()))
    for process in (coordinator, start_agent(keyed_lab, "haps", environments[release]), start_agent(keyed_lab, "roof")):
        process.ends()
    expected = keyed_lab.in_memory(radio).record
    assert keyed_lab.result()["rate_mbps"] == pytest.approx(expected["rate_mbps"])
    assert keyed_lab.result()["se"] == pytest.approx(expected["se"], abs=0.02)


WALKING = {"csi_error_db": -30, "model.speed_mps": 1.4, "model.step_s": 0.001}


@pytest.mark.parametrize(
    ("release", "settings"),
    [
        pytest.param(SECOND, {"method": "track"}, marks=pytest.mark.slow),
        (THIRD, {"method": "track", "fairness": "band", "subcarriers": 4, "users_per_station": 4}),
        (THIRD, {"method": "joint-track", "track.frames": 40}),
    ],
    ids=str,
)
@pytest.mark.parametrize("coordinator_is", ["today's", "the release's"])
def test_old_and_new_processes_track_together(release, environments, keyed_lab, coordinator_is, settings):
    expected = run_together(keyed_lab, environments[release], coordinator_is, settings | WALKING)
    result = keyed_lab.result()
    assert result["epochs"] == 2
    most_gain = 0.15 if coordinator_is == "today's" else 0.5  # today's prices may be better than the release's
    assert -0.15 < np.mean(expected.record["se"]) - np.mean(result["se"]) < most_gain
    if settings["method"] == "joint-track":
        assert result["plans"]["share"] > 0.5
        assert sorted(result["plans"]["stations"]) == ["haps", "roof"]


@pytest.mark.parametrize(
    ("release", "setting", "needed"),
    [
        (FIRST, "method=track", "the method track"),
        (FIRST, "power_limit=antenna", "`power_limit`"),
        (FIRST, "users_per_station=3", "`users_per_station`"),
        (SECOND, "radio.evm_percent=3.5", "the transmitter of `[radio]`"),
        pytest.param(SECOND, "fairness=band", '`fairness = "band"`', marks=pytest.mark.slow),
        pytest.param(SECOND, "user_antennas=2", "`user_antennas`", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_run_that_needs_more_refuses_an_old_agent_clearly(release, environments, keyed_lab, setting, needed):
    keyed_lab.coordinator("--keys", "keys", "--set", "method=price", "--set", setting)
    old = start_agent(keyed_lab, "haps", environments[release])
    assert old.wait(90) != 0
    assert f"this run needs {needed}, which the agent of station 'haps' is too old for; upgrade" in old.output
    assert "Traceback" not in old.output


@pytest.mark.slow
@pytest.mark.parametrize("coordinator_is", ["today's", "the release's"])
def test_old_agents_that_draw_every_link_share_a_large_network_with_new_ones(environments, lab, coordinator_is):
    old = environments[SECOND]
    lab.scenario(
        'users = 2000\nmethod = "price"\nusers_per_station = 32\nprice.max_rounds = 2\nrun.timeout_s = 120\n'
        'macro = { count = 96, antennas = 8 }\nhaps.count = 0\nmodel.terrestrial = "uma-nlos"\n'
    )
    coordinator = lab.coordinator("--wait", 300, env=None if coordinator_is == "today's" else old)
    where = "--connect", f"tcp://127.0.0.1:{lab.port}", "--out", "out", "--wait", 300
    hosts = [
        lab.start("agents", "s.toml", *where, "--part", part, env=env) for part, env in (("1/2", old), ("2/2", None))
    ]
    coordinator.ends(3)
    for host in hosts:
        host.ends()
    result = lab.result()
    assert [result["stations"][name]["users"] for name in ("mbs-1", "mbs-2")] == [2000, 1000]
    assert np.mean(result["se"]) == pytest.approx(np.mean(lab.in_memory().record["se"]), rel=0.03)
