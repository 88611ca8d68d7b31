"""`joint-track` in memory. Beams are scored on channels that owe nothing to the simulator, beside those of `track`."""

import numpy as np
import pytest
from moving import NOISE_DBM, POWER_DBM, clarke, estimated, on_air
from support import gaussian, within_budgets

import vhetnet
from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.bs_agent.tracking.cancellation.book import TargetBook
from vhetnet.bs_agent.tracking.cancellation.steering import CancellationSteering
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.cancellation import Advance, Invite, Targets
from vhetnet.common.wire.codec import decode, encode
from vhetnet.coordinator.methods.joint_track.clocks import PhaseErrors
from vhetnet.coordinator.methods.joint_track.phase_jumps import JumpPredictor
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.solvers.leakage_targets import agree
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.summary import summary

FRAMES, SETTLED = 190, 130
WALKING = {"method": "joint-track", "users": 6, "macro.count": 2, "macro.antennas": 4, "haps.antennas": 4}
WALKING |= {"model.speed_mps": 1.4, "model.step_s": 0.001, "csi_error_db": -30}


def network(frames=FRAMES, shape=(3, 4, 6), doppler=0.012):
    """Three stations with fewer antennas than users, who can be told apart only by all together."""
    rng = np.random.default_rng(0)
    truth = clarke(rng, frames, *shape, doppler=doppler)
    return truth, estimated(rng, truth)


def follow(estimates, method="joint-track", settings=None, away=()):
    """The beams of each frame, and the last record. The coordinator is `away` in these frames."""
    tracker = vhetnet.Tracker(POWER_DBM, NOISE_DBM, method, -30, settings)
    steps = [tracker.step(list(now), refresh=frame not in away) for frame, now in enumerate(estimates)]
    assert all(within_budgets(step.beamformers, POWER_DBM) for step in steps)
    return [step.beamformers for step in steps], steps[-1].record


def gain(truth, estimates, settings=None, scored=slice(SETTLED, None)):
    joint, record = follow(estimates, settings=settings)
    tracked = follow(estimates, "track")[0]
    return (on_air(truth, joint) - on_air(truth, tracked))[scored].mean(), record


def test_stations_cancel_what_none_could_null_alone_and_know_what_they_gain():
    found, record = gain(*network(340), scored=slice(240, None))  # these joint prices start far from their end
    assert found > 2.5
    assert (record["plans"]["share"], record["plans"]["delay_frames"]) == (1, 3)
    assert record["plans"]["expected_gain"] == pytest.approx(found, abs=0.7)


def test_without_a_coordinator_the_beams_are_soon_those_of_track():
    truth, estimates = network(160)
    joint, tracked = (follow(estimates, method, away=range(140, 160))[0] for method in ("joint-track", "track"))
    difference = (on_air(truth, joint) - on_air(truth, tracked)).mean(1)
    assert difference[130:141].min() > 1
    np.testing.assert_allclose(difference[142:], 0, atol=0.05)


def test_most_of_the_gain_survives_estimates_whose_phases_jump():
    truth, estimates = network()
    turned = estimates * np.exp(2j * np.pi * np.random.default_rng(1).random((FRAMES, 1, 1, 6)))
    assert gain(truth, turned)[0] > 2


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["own phases", "gain jitter", "gain steps", "fast fading"])
def test_it_does_not_end_below_track_where_cancellation_can_do_little(flaw):
    rng = np.random.default_rng(1)
    truth, estimates = network(290, doppler=0.3 if flaw == "fast fading" else 0.012)
    each = len(truth), 3, 1, 6
    estimates *= {
        "own phases": np.exp(2j * np.pi * rng.random(each)),
        "gain jitter": 10 ** (rng.standard_normal(each) / 20),
        "gain steps": 10 ** (0.15 * rng.choice([-1, 0, 1], each, p=[0.025, 0.95, 0.025])),
        "fast fading": 1,
    }[flaw]
    assert gain(truth, estimates, scored=slice(None))[0] > -0.1


@pytest.mark.slow
def test_targets_that_allow_for_phase_error_keep_more_than_those_that_do_not():
    truth, estimates = network()
    aware, unaware = (follow(estimates, settings=settings)[0] for settings in ({"phase_error_deg": 15}, None))
    turned = truth * np.exp(1j * np.radians(15) * np.random.default_rng(1).standard_normal((FRAMES, 3, 1, 1)))
    se = [on_air(turned, beams)[SETTLED:].mean() for beams in (aware, unaware, follow(estimates, "track")[0])]
    assert se[0] > max(se[1:]) + 0.1


def test_the_sectors_of_a_site_cancel_on_their_own_clock_however_far_it_errs():
    def mean_se(method, sites):
        stations = [{"name": f"s{n}", "site": site, "antennas": 4} for n, site in enumerate(sites)]
        settings = {key: value for key, value in WALKING.items() if not key.startswith(("macro", "haps"))}
        scenario = build_scenario({"stations": stations}, settings | {"method": method, "phase_error_deg": 60})
        return np.mean(list(MemoryNetwork(scenario).epochs(2))[-1].record["on_air"]["se"])

    assert mean_se("joint-track", "aba") > mean_se("track", "aba") + 0.4
    assert mean_se("joint-track", "abc") == pytest.approx(mean_se("track", "abc"), abs=0.1)


def test_the_expected_interference_is_that_of_drawn_phase_errors():
    rng, errors = np.random.default_rng(0), PhaseErrors(np.array([0, 0, 1]), np.array([0.5, 0.5, 0.1]), np.full(3, 0.2))
    leakage, draws = gaussian(rng, 1, 3, 4, 4), 40_000
    angles = rng.standard_normal((draws, 2))[:, errors.clocks] * errors.of_clock**0.5
    angles += rng.standard_normal((draws, 3)) * errors.own**0.5
    drawn = (np.abs(np.tensordot(np.exp(1j * angles), leakage[0], 1)) ** 2).sum(2).mean(0)
    np.testing.assert_allclose(errors.mean_interference(leakage)[0], drawn, rtol=0.02)


@pytest.mark.parametrize("clocks", [[0, 0, 1], [0, 0, 0], [0, 1, 2]])
def test_the_targets_of_stations_on_shared_clocks_solve_the_joint_design(clocks):
    """Each station's best answer to its targets, by a linear system for each layer, is its part of the joint beams."""
    rng, clocks = np.random.default_rng(0), np.array(clocks)
    channels, prices = [10 * gaussian(rng, 1, rows, 4) for rows in (2, 5, 3)], rng.lognormal(-2, 0.5, (1, 2, 4))
    agreement = agree(channels, prices, np.ones((1, 3)), np.array([20.0, 5, 10])[clocks], clocks=clocks)
    for (matrix,), share, targets, amplitudes in zip(
        channels, agreement.signal_share, agreement.targets[0], agreement.amplitudes[0], strict=True
    ):
        for layer, others in enumerate((1 - np.eye(4)) * prices[0, 1]):
            wanted = share * prices[0, 0, layer] * matrix[:, layer] + matrix @ (others * targets[:, layer])
            beam = np.linalg.solve(np.eye(len(matrix)) + matrix * others @ matrix.conj().T, wanted)
            np.testing.assert_allclose(matrix.conj().T @ beam, amplitudes[:, layer], atol=1e-6)


@pytest.mark.slow
def test_one_set_of_targets_serves_a_subband_whose_middle_may_be_empty():
    flat = network(shape=(3, 4, 6, 2))[0].repeat(3, -1)
    flat[..., 1] = 0
    estimates = estimated(np.random.default_rng(1), flat) * flat.any(0)
    two, one = (gain(flat, estimates, {"joint.subbands": count})[0] for count in (2, 1))
    assert two > 1.5 and two > one + 1 and one > -0.1


def test_the_rotations_of_smooth_fading_are_predicted_and_common_jumps_do_not_count():
    rng, predictor, period = np.random.default_rng(0), JumpPredictor(5, 40), 5
    rates = 0.01 * rng.standard_normal((3, 1, 40))
    for frame in range(0, 200, period):
        slopes = predictor.slopes(frame, rates * frame + rng.uniform(-np.pi, np.pi, (1, 1, 40)), np.ones(40, bool))
    np.testing.assert_allclose(slopes, rates - rates.mean(0), atol=1e-4)
    assert predictor.variance < 0.02 * np.var(rates * period)
    assert predictor.followed.all()
    for frame in range(200, 500, period):  # with no common jump, what is left is each station's own fading
        predictor.slopes(frame, (rates - rates.mean(0)) * frame, np.ones(40, bool))
    assert not predictor.followed.any()


def test_a_slow_haps_stays_out_of_a_simulation_and_the_summary_says_so():
    scenario = build_scenario({}, WALKING | {"haps.backhaul.delay_ms": 4, "macro.backhaul.delay_ms": 0.6})
    earlier, last = (outcome.record for outcome in list(MemoryNetwork(scenario, metered=True).epochs(3))[1:])
    plans = last["plans"]
    assert (plans["share"], plans["delay_frames"], plans["stations"]) == (1, 4, ["mbs-1", "mbs-2"])

    def sent(record):
        return sum(record["traffic"]["mbs-1"][way]["by_phase"]["optimization"]["wire_bytes"] for way in ("up", "down"))

    assert plans["backhaul_bps"]["mbs-1"] == pytest.approx(8 * (sent(last) - sent(earlier)) / 0.05)
    text = "\n".join(summary(last))
    assert "Cancellation: on the air in 100% of the last epoch's frames" in text and "kbit/s, or" in text
    assert "Not cancelling: haps (its link would delay the targets by 18 frames, and the limit is 8)" in text


def test_a_lone_station_is_track():
    estimates = network(60, (1, 4, 3))[1]
    joint, tracked = (follow(estimates, method)[0] for method in ("joint-track", "track"))
    np.testing.assert_array_equal(joint, tracked)


@pytest.fixture
def station():
    scenario = build_scenario({}, WALKING)
    station = BaseStation("haps", source_of(scenario, "haps"), Policy(share_channel=True), lambda release: None)
    station.accept(admit(scenario, station.hello(), "run", None, 2).terms, 2)
    return station


def test_an_old_agent_and_one_without_consent_are_refused_with_the_reason(station):
    with pytest.raises(
        ProtocolError, match="needs the method joint-track, which the agent of station 'haps' is too old"
    ):
        admit(build_scenario({}, WALKING), station.hello(), "run", None, 1)
    with pytest.raises(InputError, match=r"would disclose the channel .* --share-channel"):
        BaseStation("haps", station.source, Policy(), lambda release: None).accept(station.terms, 2)


@pytest.mark.parametrize("setting", [{"fairness": "band"}, {"power_limit": "antenna"}], ids=str)
def test_an_agent_of_revision_2_is_refused_the_options_that_it_would_get_wrong(station, setting):
    with pytest.raises(ProtocolError, match=f"needs `{next(iter(setting))}.* under joint-track, which the agent"):
        admit(build_scenario({}, WALKING | setting), station.hello(), "run", None, 2)


def test_agents_of_revision_2_are_sent_no_newer_field_and_keep_16_subbands(monkeypatch):
    monkeypatch.setattr("vhetnet.memory.REVISION", 2)
    take, invitations = TargetBook.take, []
    monkeypatch.setattr(TargetBook, "take", lambda book, sent: invitations.append(sent) or take(book, sent))
    settings = WALKING | {"subcarriers": 20, "users": 2, "macro.count": 1, "user_antennas": 2, "track.frames": 30}
    MemoryNetwork(build_scenario({}, settings)).epoch()
    invitations = [sent for sent in invitations if isinstance(sent, Invite)]
    assert {(sent.asks_subbands, sent.price_sets) for sent in invitations} == {(False, 1)}
    assert {sent.subbands for sent in invitations if sent.prices is not None} == {16}


def test_a_station_refuses_commands_that_do_not_fit_it(station):
    def take(message):
        return station.answer(decode(encode(message, 1), "down")[0])

    invitation = {"serial": 1, "arrives": 0, "lasts": 9, "report_every": 5}
    for bad, reason in (
        (Advance(frame=3), "before any period"),
        (Invite(**invitation, prices=np.ones((1, 2, 5))), "shape"),
        (Invite(**invitation, prices=np.zeros((1, 2, 6))), "positive"),
        (Invite(**invitation, prices=np.ones((1, 2, 6)), subbands=2), "2 subbands"),
        (Invite(**invitation, price_sets=3), "3 subbands"),
    ):
        with pytest.raises(ProtocolError, match=reason):
            take(bad)
    assert take(Invite(**invitation, prices=np.ones((1, 2, 6)))).serial == 1
    with pytest.raises(ProtocolError, match="shape"):
        take(
            Targets(
                serial=2, arrives=0, invitation=1, frame=0, wait=1, offsets=gaussian(np.random.default_rng(0), 1, 5, 5)
            )
        )


@pytest.mark.parametrize(
    ("settings", "reason"),
    [({"joint.delay": 40}, "raise `max_delay`"), ({"track.lead": 30}, "must be under `joint.max_delay`")],
)
def test_delays_that_contradict_each_other_are_refused(settings, reason):
    with pytest.raises(InputError, match=reason):
        MemoryNetwork(build_scenario({}, WALKING | settings))


@pytest.mark.slow
def test_a_sweep_varies_the_backhaul_and_too_slow_a_one_leaves_track():
    fixed = {key: value for key, value in WALKING.items() if key not in ("method", "haps.antennas")}
    fixed["haps.count"] = 0
    rows = vhetnet.sweep(None, {"macro.backhaul.delay_ms": [0, 20]}, ["track", "joint-track"], 1, settings=fixed)
    se = {(row["method"], row["macro.backhaul.delay_ms"]): row["on_air_mean_se"] for row in rows}
    assert se["joint-track", 0] > se["joint-track", 20] + 1
    assert se["joint-track", 20] == pytest.approx(se["track", 20], abs=0.5)  # they are scored on different frames


@pytest.mark.parametrize("field", ["factor", "means", "power_price"])
def test_a_station_that_reports_absurd_values_stops_no_run(monkeypatch, field):
    real, rng = CancellationSteering.waiting_report, np.random.default_rng(0)

    def spoilt(self):
        report = real(self)
        if report is None or report.frame < 60 or getattr(report, field) is None or rng.random() < 0.7:
            return report
        value = np.array(getattr(report, field)) * rng.choice([0, 1e-30, 1e10, 1e25])
        return report.model_copy(update={field: value if value.ndim else min(float(value), 1e12)})

    monkeypatch.setattr(CancellationSteering, "waiting_report", spoilt)
    beams = follow(network(130)[1])[0]
    assert np.isfinite(beams).all()
