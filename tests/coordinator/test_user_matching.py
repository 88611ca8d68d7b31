"""Users that have names are matched across stations, although no process sees two channels."""

import numpy as np
import pytest
from support import METHODS, eventually, gaussian

import vhetnet
from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork

CHANNELS = [1e-6 * gaussian(np.random.default_rng(station), 4, 3) for station in range(2)]
NAMES = "van", "=tram", "<bus>"
SHUFFLE = [2, 0, 1]


class Named(Source):
    def __init__(self, channel, names):
        self.shape, self._channel = Shape(*channel.shape, 1, False), channel
        self.user_names = None if names is None else tuple(names)

    def snapshot(self, epoch, terms):
        return Snapshot(self._channel[None])


def solved(first, second, order=(0, 1, 2), **settings):
    scenario = build_scenario({"users": 3, "stations": [{"name": name, "csi": "h.npy"} for name in "ab"]}, settings)
    return MemoryNetwork(scenario, {"a": Named(CHANNELS[0], first), "b": Named(CHANNELS[1][:, order], second)}).epoch()


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_a_stations_columns_does_not_matter(method):
    found = solved(NAMES, np.array(NAMES)[SHUFFLE].tolist(), SHUFFLE, method=method, weights=[1, 2, 3])
    expected = vhetnet.solve(CHANNELS, 43, -100, method, weights=[1, 2, 3])
    assert (found.record["user_names"], found.record.get("warnings")) == (list(NAMES), None)
    np.testing.assert_allclose(found.record["se"], expected.se, atol=1e-6)
    np.testing.assert_allclose(found.beams[1], expected.beamformers[1][:, SHUFFLE], atol=1e-6)  # in its own order


def test_the_scenario_may_set_the_order():
    found = solved(NAMES, NAMES, method="price", user_names=np.array(NAMES)[SHUFFLE].tolist())
    np.testing.assert_allclose(found.record["se"], vhetnet.solve(CHANNELS, 43, -100, "price").se[SHUFFLE], atol=1e-6)


def test_other_users_are_refused_with_both_lists():
    with pytest.raises(vhetnet.InputError, match=r"'b' has the users 'van', '=tram', 'ship'.*'a' has .*'<bus>'"):
        solved(NAMES, ["van", "=tram", "ship"])


@pytest.mark.parametrize(
    ("second", "said"), [(None, "'b' do not name their users"), (["rx1", "rx2", "rx3"], "matched by the numbers")]
)
def test_a_match_that_rests_on_the_order_gets_a_warning(second, said):
    (warning,) = solved(["UE1", "UE2", "UE3"], second).record["warnings"]
    assert said in warning


def test_the_same_numbers_in_another_order_are_not_guessed_at():
    with pytest.raises(vhetnet.InputError, match="Give them the same names"):
        solved(["UE1", "UE2", "UE3"], ["rx2", "rx1", "rx3"])


def start_hosts(lab, second_names, *arguments):
    for name, channel, names in (("a", CHANNELS[0], NAMES), ("b", CHANNELS[1][:, SHUFFLE], second_names)):
        rows = [",".join(names), *(",".join(f"{value.real}{value.imag:+}j" for value in row) for row in channel)]
        (lab.folder / f"{name}.csv").write_text("\n".join(rows))
    lab.scenario('users = 3\nstations = [{ name = "a" }, { name = "b" }]')
    return lab.coordinator(*arguments), *(lab.agent(name, "--csi", f"{name}.csv", scenario=()) for name in "ab")


def test_across_hosts(lab):
    start_hosts(lab, np.array(NAMES)[SHUFFLE].tolist())[0].ends()
    assert lab.result()["user_names"] == list(NAMES)
    assert lab.result()["se"] == pytest.approx(vhetnet.solve(CHANNELS, 43, -100).se, abs=1e-6)


def test_a_station_with_other_users_sits_out_of_a_continuous_run(lab):
    _, _, misfit = start_hosts(lab, ["ship", "van", "=tram"], "--epochs", 0, "--set", "run.interval_s=0.05")
    misfit.says("it does not know 'ship'")
    epoch = eventually(lambda: lab.log("epochs"))[0]
    assert (epoch["status"], epoch["missing_stations"]) == ("degraded", ["b"])


@pytest.mark.parametrize(("scale", "warned"), [(1e6, True), (1, False), (1e-4, True), (1e-14, True)])
def test_an_implausible_snr_gets_a_warning(scale, warned):
    warnings = vhetnet.solve([scale * channel for channel in CHANNELS], 43, -100, "mrt").warnings
    assert len(warnings) == (1 if warned else 0)
    assert all(word in warning for warning in warnings for word in ("SNR", "noise_dbm", "power_dbm"))
