"""`joint-track` with each option, in frames whose targets are on the air. In any others it is merely `track`."""

import re
from functools import cache

import numpy as np
import pytest
from moving import NOISE_DBM, POWER_DBM, clarke, estimated
from support import ROOT, within_budgets

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.common.scenario_parts.documents import parse_overrides
from vhetnet.memory import MemoryNetwork

USERS = 6
WALKING = {"users": USERS, "macro.count": 2, "macro.antennas": 4, "haps.antennas": 4, "phase_error_deg": 2}
WALKING |= {"model.speed_mps": 1.4, "model.step_s": 0.001, "csi_error_db": -30, "radio.bandwidth_mhz": 20}
LIMITS = {"users_per_station": 5, "sites_per_user": 2, "backhaul_data_mbps": 450}
"""They bind, but leave some users to two stations. A user of one station has no interference to cancel."""


def column_of_the_manual():
    section = (ROOT / "docs" / "methods.md").read_text().split("## Methods and options")[1].split("\n\n")[1]
    head, _, *rows = ([cell.strip(" `") for cell in row.split("|")] for row in re.findall(r"^\|(.*)\|$", section, re.M))
    return {row[0]: row[head.index("joint-track")] for row in rows}


def option_of(setting):
    """The manual's setting, for this network."""
    option = parse_overrides([setting] if setting else [])
    if "weights" in option:
        option["weights"] = [*option["weights"], *[1] * USERS][:USERS]
    return {key: LIMITS.get(key, value) for key, value in option.items()}


@cache
def second_epoch(method, setting="", subcarriers=1):
    scenario = build_scenario({}, WALKING | {"method": method, "subcarriers": subcarriers} | option_of(setting))
    record = list(MemoryNetwork(scenario).epochs(2))[-1].record
    assert method == "track" or record["plans"]["share"] > 0.9
    return record


def se_on_air(method, setting="", subcarriers=1):
    return np.array(second_epoch(method, setting, subcarriers)["on_air"]["se"])


def goal(se, option):
    """The option's objective, as a rate."""
    weighted = np.exp(np.average(np.log(se), weights=option.get("weights")))
    return {"pf": weighted, "sum-rate": se.mean(), "max-min": se.min()}[option.get("objective", "pf")]


@pytest.mark.parametrize(("setting", "cell"), column_of_the_manual().items())
def test_its_column_in_the_table_of_options_is_true(setting, cell):
    option, subcarriers = option_of(setting), 2 if "fairness" in setting else 1
    [key] = option
    if cell == "no":
        with pytest.raises(vhetnet.InputError, match=rf"method joint-track .*`\[?{key.partition('.')[0]}"):
            se_on_air("joint-track", setting)
        return
    se, plain = (se_on_air("joint-track", own, subcarriers) for own in (setting, ""))
    assert np.array_equal(se, plain) == {"yes": False, "ignores": True, "default": True}[cell]
    assert goal(se, option) > 1.1 * goal(se_on_air("track", setting if cell == "yes" else "", subcarriers), option)
    if {"objective", "weights"} & option.keys():
        assert goal(se, option) > goal(plain, option)


def follow(truth, method, settings):
    """Each frame's beams, on channels that owe nothing to the simulator; and the last record."""
    tracker = vhetnet.Tracker(POWER_DBM, NOISE_DBM, method, -30, settings)
    steps = [tracker.step(list(now)) for now in estimated(np.random.default_rng(1), truth) * truth.any(0)]
    assert all(within_budgets(step.beamformers, POWER_DBM) for step in steps)
    return np.array([step.beamformers for step in steps]), steps[-1].record


def geometric_mean_se(truth, beams, antennas=1):
    """Of the users' SE over the last 40 frames and all subcarriers, with an MMSE receiver over each one's antennas."""
    received = np.einsum("tbnuf,tbnkf->tfuk", truth[-40:].conj(), beams[-41:-1]) / 10 ** (NOISE_DBM / 20 - 1.5)
    se = np.zeros(truth.shape[3] // antennas)
    for layer in range(truth.shape[3]):
        user = layer // antennas
        at_user = received[:, :, user * antennas : (user + 1) * antennas]
        own, others = at_user[..., [layer]], np.delete(at_user, layer, 3)
        sinr = own.conj().mT @ np.linalg.solve(np.eye(antennas) + others @ others.conj().mT, own)
        se[user] += np.log2(1 + sinr.real).mean()
    return np.exp(np.log(se).mean())


def fading(*shape):
    return clarke(np.random.default_rng(0), 150, *shape)


def test_a_crowd_is_scheduled_over_the_band_and_its_interference_cancelled():
    truth, band = fading(2, 2, 6, 4), {"fairness": "band"}
    joint, record = follow(truth, "joint-track", band)
    others = follow(truth, "track", band)[0], follow(truth, "joint-track", {})[0]
    assert record["plans"]["share"] == 1
    assert geometric_mean_se(truth, joint) > 1.1 * max(geometric_mean_se(truth, beams) for beams in others)
    share_of_power = (np.abs(joint[-40:]) ** 2).sum((2, 3))
    assert share_of_power.max() > 1.1 / 4  # a subcarrier may take more than its equal share


def test_a_price_set_may_be_empty_and_subbands_are_made_to_fit_the_sets():
    truth, band = fading(3, 4, 6, 4).repeat(4, -1), {"fairness": "band"}
    truth[..., :4] = 0
    joint, record = follow(truth, "joint-track", band | {"joint.subbands": 3})
    assert record["plans"]["share"] > 0.5 and not joint[..., :4].any()
    assert record["plans"]["subbands"] == 4
    assert geometric_mean_se(truth, joint) > 1.15 * geometric_mean_se(truth, follow(truth, "track", band)[0])


def test_each_antenna_of_a_user_gets_a_layer_that_the_stations_keep_apart_together():
    truth, two = fading(3, 4, 6, 1), {"user_antennas": 2}
    (joint, record), (tracked, _) = (follow(truth, method, two) for method in ("joint-track", "track"))
    gain = geometric_mean_se(truth, joint, 2) - geometric_mean_se(truth, tracked, 2)
    assert record["plans"]["share"] == 1 and gain > 2.5
    assert record["plans"]["expected_gain"] == pytest.approx(gain, rel=0.4)  # of a user, and not of one layer


@pytest.mark.parametrize("fairness", ["subcarrier", "band"])
def test_no_antenna_passes_its_limit_and_the_gain_stays(fairness):
    truth, limited = fading(3, 4, 6, 2), {"power_limit": "antenna", "fairness": fairness}
    (joint, record), (tracked, _) = (follow(truth, method, limited) for method in ("joint-track", "track"))
    load = 4 * 2 * (np.abs(joint) ** 2).sum(3)
    assert (load.mean(-1) if fairness == "band" else load).max() == pytest.approx(1, abs=1e-9)
    assert record["plans"]["share"] == 1
    assert geometric_mean_se(truth, joint) > 1.15 * geometric_mean_se(truth, tracked)


def test_the_subbands_follow_the_coherence_bandwidth_unless_they_are_set():
    def gain_and_bits(delay_spread_ns, **joint):
        settings = WALKING | {"subcarriers": 36, "model.subcarrier_spacing_khz": 360, "phase_error_deg": 0}
        settings |= {"method": "joint-track", "model.delay_spread_ns": delay_spread_ns, "joint": joint}
        record = list(MemoryNetwork(build_scenario({}, settings), metered=True).epochs(2))[-1].record
        return np.mean(record["on_air"]["se"]), record["plans"]["bits_per_frame"]["haps"]

    (selective, _), (too_wide, _) = gain_and_bits(1000), gain_and_bits(1000, subbands=16)
    assert selective > too_wide + 0.5
    (flat, few_bits), (as_set, more_bits) = gain_and_bits(1), gain_and_bits(1, subbands=16)
    assert flat > as_set - 0.2 and few_bits < more_bits / 3
