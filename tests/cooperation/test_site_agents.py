"""A site as one agent: in a run, on a testbed and in a study."""

import numpy as np
import pytest
from support import gaussian, simulate, within_budgets

import vhetnet
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.messages import Hello
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.records.traffic import total

SECTORS = {"method": "price", "users": 9, "macro.count": 2, "macro.sectors": 3, "macro.antennas": 2, "haps.antennas": 4}
BY_SITE = {"cancel_within": "site"}
TESTBED = """
users = 4
noise_dbm = 20
method = "price"
cancel_within = "site"
[[stations]]
name = "north"
site = "roof"
power_dbm = 30
csi = "north/h.npy"
sink = "radios:north"
[[stations]]
name = "mast"
power_dbm = 30
csi = "mast/h.npy"
[[stations]]
name = "south"
site = "roof"
power_dbm = 24
csi = { file = "south/h.npy", convention = "hx" }
sink = "radios:south"
"""
RADIOS = """
import numpy as np
def north(release): np.save("north.npy", release.beams)
def south(release): np.save("south.npy", release.beams)
"""


def site_names(settings):
    return {site.name: [each.name for each in site.stations] for site in build_scenario({}, settings).cooperation.sites}


def test_sectors_and_stations_on_one_spot_are_a_site_by_themselves():
    assert site_names(SECTORS) == {
        "mbs-1": ["mbs-1-1", "mbs-1-2", "mbs-1-3"], "mbs-2": ["mbs-2-1", "mbs-2-2", "mbs-2-3"], "haps": ["haps"],
    }  # fmt: skip
    spot = {"position_m": [5, 5, 25]}
    stations = [
        {"name": "x"} | spot,
        {"name": "y"} | spot,
        {"name": "z", "site": "own"} | spot,
        {"name": "haps"} | spot,
    ]
    assert site_names({"stations": stations}) == {"x": ["x", "y"], "own": ["z"], "haps": ["haps"]}
    with pytest.raises(InputError, match="has the name of a station of another site"):
        site_names({"stations": [{"name": "x", "site": "y"}, {"name": "y", "site": "z"}]})


@pytest.mark.parametrize("more", [{}, {"users_per_station": 6}, {"method": "track", "track.frames": 2}], ids=str)
def test_a_site_gains_by_cancelling_and_sends_fewer_bytes(more):
    alone, together = (simulate(SECTORS | more | own, metered=True) for own in ({}, BY_SITE))
    assert list(together["traffic"]) == ["mbs-1", "mbs-2", "haps"]
    assert together["pf"] > alone["pf"] + 1
    assert total(together["traffic"], "wire_bytes", "optimization") < total(
        alone["traffic"], "wire_bytes", "optimization"
    )


def test_sectors_that_draw_a_sample_of_their_links_make_one_site():
    settings = SECTORS | BY_SITE | {"users": 60, "macro.count": 6, "macro.antennas": 8, "users_per_station": 8}
    settings |= {"haps.count": 0, "model.terrestrial": "uma-nlos", "macro.users_per_station": 12}
    whole, sampled = (simulate(settings | more) for more in ({}, {"macro.heard_users": 24}))
    assert np.mean(sampled["se"]) == pytest.approx(np.mean(whole["se"]), rel=0.15)


def test_a_site_allows_for_each_sectors_pilot_error():
    settings = SECTORS | BY_SITE | {"pilots.power_dbm": -15, "macro.antennas": 4, "haps.count": 0}
    assert simulate(settings)["pf"] > simulate(settings | {"robust": False})["pf"] + 0.5


@pytest.mark.parametrize("method", ["price", "track"])
def test_processes_agree_with_memory(lab, method):
    lab.scenario(
        f'method = "{method}"\nusers = 6\ncancel_within = "site"\nusers_per_station = 4\nbackhaul_data_mbps = 100\n'
        "radio.bandwidth_mhz = 20\ntrack.frames = 2\nhaps.count = 0\nmacro = { count = 2, sectors = 2, antennas = 2 }"
    )
    assert "Backhaul, most at mbs-" in lab.run().ends()
    expected = lab.in_memory(metered=True)
    assert lab.result()["rate_mbps"] == pytest.approx(expected.record["rate_mbps"])
    assert total(lab.result()["traffic"], "wire_bytes", "optimization") == total(
        expected.record["traffic"], "wire_bytes", "optimization"
    )
    for stored, beams in zip(vhetnet.load_run(lab.out).beamformers, expected.beams, strict=True):
        np.testing.assert_allclose(stored, beams, atol=1e-9)
    lab.start("report", "out").ends()


def test_on_a_testbed_each_sectors_beams_reach_its_own_radio(lab):
    channels = {name: gaussian(np.random.default_rng(n), n, 4) for name, n in (("north", 2), ("mast", 4), ("south", 3))}
    for name, channel in channels.items():
        (lab.folder / name).mkdir()
        np.save(lab.folder / name / "h.npy", channel.conj() if name == "south" else channel)
    (lab.folder / "radios.py").write_text(RADIOS)
    lab.scenario(TESTBED)
    lab.start("keygen", "coordinator", "roof", "mast", "--out", "keys").ends()
    assert "start that agent with the name 'roof'" in lab.agent("north").ends(2)
    assert "cannot share --sink" in lab.agent("roof", "--sink", "radios:north").ends(2)
    for command in [
        lab.coordinator("--keys", "keys"),
        *(lab.agent(name, "--keys", "keys") for name in ("roof", "mast")),
    ]:
        command.ends()
    powers = [30, 30, 24]
    expected = vhetnet.solve(
        [*channels.values()], powers, 20, "price", site_of=["roof", "mast", "roof"], settings=BY_SITE
    )
    received = [np.load(lab.folder / "north.npy"), lab.beams("mast"), np.load(lab.folder / "south.npy")]
    assert within_budgets(received, powers)
    for found, beams in zip(received, expected.beamformers, strict=True):
        np.testing.assert_allclose(found, beams, atol=1e-9)
    assert {line["kind"] for line in lab.log("wire") if line["phase"] == "optimization"} == {
        "start",
        "prices",
        "report",
    }


def hello(name, **fields):
    shape = {"users": 9, "antennas": (6).to_bytes(4, "little"), "subcarriers": 1, "snapshots": None, "evaluates": True}
    return Hello(name=name, instance=bytes(8), power_dbm=None, csi_error_db=None, world=None, **shape, **fields)


SITE = {"sectors": ["mbs-1-1", "mbs-1-2", "mbs-1-3"], "sector_antennas": [2, 2, 2]}


@pytest.mark.parametrize(
    ("settings", "said", "revision", "words"),
    [
        (BY_SITE, hello("mbs-1-2"), 2, "is a sector of the site 'mbs-1'"),
        ({}, hello("mbs-1", **SITE), 3, "each station is an agent"),
        (BY_SITE, hello("mbs-1", sectors=["mbs-1-1", "mbs-1-2"], sector_antennas=[3, 3]), 3, "the same stations"),
        (BY_SITE, hello("mbs-1", **SITE | {"sector_antennas": [2, 2, 3]}), 3, "do not add up"),
        ({"sites_per_user": 1}, hello("haps"), 2, "`sites_per_user`, which the agent of station 'haps' is too old"),
        ({"method": "mrt", "sites_per_user": 1}, hello("haps"), 2, "needs `sites_per_user`"),
        ({"method": "joint-track", "sites_per_user": 1}, hello("haps"), 2, "needs `sites_per_user`"),
        ({"method": "joint-track", "users_per_station": 4}, hello("haps"), 2, "`users_per_station` under joint-track"),
        ({"method": "centralized", "quantize": True}, hello("haps"), 2, "needs `quantize` under centralized"),
        ({"method": "centralized-rzf", "quantize": True}, hello("haps"), 2, "needs `quantize` under centralized-rzf"),
    ],
)
def test_an_agent_that_does_not_fit_is_told_why(settings, said, revision, words):
    with pytest.raises(ProtocolError, match=words):
        admit(build_scenario({}, SECTORS | settings), said, "run", None, revision)


def test_an_old_agent_serves_a_station_that_stands_alone():
    assert admit(build_scenario({}, SECTORS | BY_SITE), hello("haps"), "run", None, revision=0).name == "haps"


def test_a_tracker_goes_on_while_a_sector_is_away():
    channels = list(10 * gaussian(np.random.default_rng(0), 3, 2, 3))
    tracker = vhetnet.Tracker(30, 30, site_of=["roof", "roof", "mast"], settings=BY_SITE)
    beams = [tracker.step(channels).beamformers for _ in range(45)][-1]
    solved = vhetnet.solve(channels, 30, 30, "price", site_of=["roof", "roof", "mast"], settings=BY_SITE)
    assert vhetnet.evaluate(channels, beams, 30).pf == pytest.approx(solved.pf, abs=0.05)
    step = tracker.step([None, *channels[1:]])
    assert step.status == "degraded" and [own.any() for own in step.beamformers] == [False, True, True]


def test_a_study_varies_the_cooperation():
    study = vhetnet.sweep(settings=SECTORS, vary={"cancel_within": ["station", "site"]}, networks=2, workers=1)
    alone, together = (sum(row["pf"] for row in study if row["cancel_within"] == each) for each in ("station", "site"))
    assert together > alone + 1
