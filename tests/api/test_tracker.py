"""`Tracker`, scored by the tests' own SINR on the channel that its beams meet."""

import numpy as np
import pytest
from moving import NOISE_DBM, POWER_DBM, clarke, estimated, on_air, se_of
from support import gaussian, within_budgets

import vhetnet
from vhetnet.api.tracker import Tracker
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario
from vhetnet.coordinator.network.admission import admit
from vhetnet.memory import MemoryNetwork

pytestmark = pytest.mark.solver
SETTLED = slice(60, None)


def network(frames=120, shape=(2, 8, 4), doppler=0.03, seed=0):
    """The true channels and their estimates, each (frames, stations, antennas, users, ...)."""
    rng = np.random.default_rng(seed)
    truth = clarke(rng, frames, *shape, doppler=doppler)
    return truth, estimated(rng, truth)


def tracker(method="track", settings=None, **options):
    return Tracker(POWER_DBM, NOISE_DBM, method, -30, settings, **options)


def follow(estimates, **options):
    """Each frame's beams, all of which must keep the budgets."""
    own = tracker(**options)
    beams = [own.step(frame).beamformers for frame in estimates]
    assert all(within_budgets(frame, POWER_DBM) for frame in beams)
    return beams


@pytest.fixture(scope="module")
def usual():
    truth, estimates = network()
    return truth, estimates, on_air(truth, follow(estimates))


def test_it_beats_beams_that_are_solved_anew_for_each_estimate(usual):
    truth, estimates, se = usual
    solved = on_air(truth[100:], follow(estimates[100:], method="price"))
    assert se[SETTLED].mean() > solved.mean() + 1.5


def test_on_a_still_channel_it_finds_the_beams_of_price():
    channels = list(gaussian(np.random.default_rng(1), 2, 8, 4))
    own = Tracker(POWER_DBM, NOISE_DBM)
    steps = [own.step(channels) for _ in range(45)]
    assert [steps[0].status, steps[-1].status] == ["round_limit", "converged"]
    solved = vhetnet.solve(channels, POWER_DBM, NOISE_DBM, "price")
    assert np.log2(se_of(channels, steps[-1].beamformers)).sum() == pytest.approx(solved.pf, abs=0.01)
    assert vhetnet.solve(channels, POWER_DBM, NOISE_DBM, "track").pf == pytest.approx(solved.pf, abs=0.01)


def test_its_beams_are_those_of_a_simulated_run():
    settings = {"users": 3, "macro.count": 2, "haps.count": 0, "model.speed_mps": 1.4, "model.step_s": 0.002}
    scenario = build_scenario({}, settings | {"method": "track", "csi_error_db": -30, "track.frames": 10})
    *_, last = MemoryNetwork(scenario).epochs(2)
    sources = [Simulated(scenario, station) for station in scenario.stations]
    terms = admit(scenario, MemoryNetwork(scenario)._members[0].hello, "run", None, 1).terms
    own = Tracker(43, -100, csi_error_db=-30, settings={"track.frames": 10})
    for frame in range(last.releases[0].frame + 1):
        step = own.step([source.snapshot(frame, terms).estimate[0] for source in sources])
    np.testing.assert_allclose(step.beamformers, last.beams, atol=1e-9)


def test_it_expects_a_little_less_than_it_delivers(usual):
    """It knows the mean interference, and the SE is convex in that."""
    _, estimates, se = usual
    own = tracker()
    steps = [own.step(frame) for frame in estimates[:90]]
    assert (steps[-2].se, steps[-1].prices_age_frames, steps[-1].frame) == (None, 49, 89)
    surplus = se[40:90].mean(0) - steps[-1].se
    assert 0 < surplus.min() <= surplus.max() < 1


def test_subcarriers_share_one_set_of_prices_and_empty_ones_get_nothing(usual):
    truth, estimates = network(80, (2, 8, 4, 4))
    estimates[..., 2] = 0
    beams = np.array(follow(estimates))
    assert beams.shape == truth.shape and not beams[..., 2].any()
    assert on_air(truth[..., [0, 1, 3]], beams[..., [0, 1, 3]])[SETTLED].mean() > usual[2][SETTLED].mean() - 0.3


def test_the_other_convention_gives_the_same_beams(usual):
    estimates = usual[1][:25]
    np.testing.assert_array_equal(follow(estimates.conj(), convention="hx"), follow(estimates))


def test_a_weight_favours_its_user(usual):
    truth, estimates, se = usual
    gain = on_air(truth, follow(estimates, weights=[8, 1, 1, 1]))[SETTLED].mean(0) - se[SETTLED].mean(0)
    assert gain[0] > 0.5 > 0 > gain[1:].max()


def test_a_lead_aims_the_beams_that_many_frames_ahead(usual):
    truth, estimates, _ = usual
    aimed, early = (follow(estimates, settings={"track.lead": lead}) for lead in (3, 1))
    assert on_air(truth, aimed, 3)[SETTLED].mean() > on_air(truth, early, 3)[SETTLED].mean() + 1.5


def test_without_the_coordinator_the_stations_go_on_and_the_prices_age():
    truth, estimates = network(400)
    own = tracker()
    steps = [own.step(frame, refresh=not 100 <= n < 350) for n, frame in enumerate(estimates)]
    assert (steps[349].prices_age_frames, steps[352].prices_age_frames) == (259, 1)
    se = on_air(truth, [step.beamformers for step in steps])
    assert se[100:].mean() > on_air(truth, follow(estimates))[100:].mean() - 0.05


def test_a_station_leaves_and_returns():
    truth, estimates = network(200)
    own = tracker()
    steps = [own.step([both[0], None if 60 <= n < 130 else both[1]]) for n, both in enumerate(estimates)]
    assert [steps[n].status for n in (59, 60, 129, 199)] == ["converged", "degraded", "degraded", "converged"]
    assert not any(step.beamformers[1].any() for step in steps[60:130])
    se = on_air(truth, [step.beamformers for step in steps])
    assert se[70:129].mean() > on_air(truth[:, :1], follow(estimates[:, :1]))[70:129].mean() - 0.1
    assert se[145:].mean() > on_air(truth, follow(estimates))[145:].mean() - 0.2
    assert own.step([None, None]).status == "failed"
    assert se_of(truth[-1], own.step(estimates[-1]).beamformers).min() > 5


def test_a_user_who_appears_is_served_at_once():
    truth, estimates = network(160)
    always = on_air(truth, follow(estimates))
    truth[:70, ..., 3] = estimates[:70, ..., 3] = 0
    beams = follow(estimates)
    assert not np.array(beams)[:70, ..., 3].any()
    se = on_air(truth, beams)
    assert se[70:75, 3].min() > 2
    assert se[115:, 3].mean() > always[115:, 3].mean() - 0.3 and se[115:].mean() > always[115:].mean() - 0.1


def test_dropped_frames_cost_little(usual):
    truth, estimates, se = usual
    own, frames = tracker(), [n for n in range(119) if n < 60 or n % 5]
    steps = [own.step(estimates[n], dropped=n - before - 1) for before, n in zip([-1, *frames], frames, strict=False)]
    assert [step.frame for step in steps] == frames
    delivered = [se_of(truth[step.frame + 1], step.beamformers) for step in steps[60:]]
    assert np.mean(delivered) > se[SETTLED].mean() - 0.5


@pytest.mark.parametrize("gain", [1, 1e-2, 1e3])
def test_it_recovers_from_a_sudden_change_of_every_channel(gain):
    (truth, estimates), later = network(70), [gain * each for each in network(110, seed=1)]
    truth, estimates = np.concatenate([truth, later[0]]), np.concatenate([estimates, later[1]])
    se, fresh = on_air(truth, follow(estimates))[70:], on_air(later[0], follow(later[1]))
    assert se[:20].mean() > fresh[:20].mean() - 0.5
    assert se[70:].mean() > fresh[70:].mean() - 0.2


@pytest.mark.parametrize("limit", ["station", "antenna"])
def test_budgets_hold_on_wild_channels(limit):
    rng = np.random.default_rng(2)
    estimates = gaussian(rng, 70, 2, 3, 5) * 10 ** rng.uniform(-6, 6, (70, 2, 1, 5)) * (rng.random((70, 2, 1, 5)) < 0.8)
    estimates[50:55] = 0
    beams = np.array(follow(estimates, settings={"power_limit": limit}))
    assert np.abs(beams[-1]).max() > 0
    assert limit == "station" or (np.abs(beams) ** 2).sum(3).max() <= (1 + 1e-9) / 3


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda h: h[:1], "each of the 2 stations"),
        (lambda h: [h[0], h[1][:, :3]], "column of zeros"),
        (lambda h: [h[0], h[1] * np.nan], "station-1: the channel holds a NaN"),
        (lambda h: [h[0], h[1] * 1e200], "check its units"),
        (lambda h: [h[0], "text"], "array of numbers"),
        (lambda h: None, "must be a list"),
    ],
)
def test_a_bad_frame_is_refused_and_changes_nothing(usual, spoil, advice):
    estimates, own = usual[1][:22], tracker()
    for frame in estimates[:-1]:
        own.step(frame)
    with pytest.raises(vhetnet.InputError, match=advice):
        own.step(spoil(estimates[-1]))
    np.testing.assert_array_equal(own.step(estimates[-1]).beamformers, follow(estimates)[-1])


def test_bad_settings_are_refused_with_the_reason(usual):
    frame = usual[1][0]
    for settings, reason in (({"track.frames": 0}, "track.frames"), ({"min_sinr_db": 3}, "min_sinr_db")):
        with pytest.raises(vhetnet.InputError, match=reason):
            tracker(settings=settings).step(frame)
    with pytest.raises(vhetnet.InputError, match="first frame"):
        tracker().step([frame[0], None])
    with pytest.raises(vhetnet.InputError, match="count of frames"):
        tracker().step(frame, dropped=-1)


@pytest.mark.parametrize("appears", [10, 30, 60, 95])
def test_a_user_who_appears_gets_a_station_in_the_next_frame(appears):
    truth, estimates = network(appears + 6, (2, 8, 6))
    truth[:appears, ..., 5] = estimates[:appears, ..., 5] = 0
    beams = follow(estimates, settings={"users_per_station": 4, "neighbours.renew_epochs": 9})
    assert not np.array(beams)[:appears, ..., 5].any()
    assert all(np.any(np.array(frame)[..., 5]) for frame in beams[appears + 1 :])
    assert on_air(truth, beams)[appears + 1 :, 5].mean() > 0.5


def test_a_user_whom_the_sum_rate_has_switched_off_is_served_when_its_channel_returns():
    truth = network(450, (1, 4, 3), doppler=0.01, seed=1)[0]
    usual = on_air(truth, follow(truth, settings={"objective": "sum-rate"}))
    truth[50:300, ..., 2] *= 0.01
    se = on_air(truth, follow(truth, settings={"objective": "sum-rate"}))
    assert se[250:290, 2].mean() < 0.1
    assert se[390:].sum(1).mean() > usual[390:].sum(1).mean() - 1


@pytest.mark.parametrize("method", ["price", "track"])
def test_the_caller_owns_the_beams(usual, method):
    own, untouched = tracker(method), tracker(method)
    for number, frame in enumerate(usual[1][:4]):
        beams = own.step(frame, refresh=number < 2).beamformers
        np.testing.assert_array_equal(beams, untouched.step(frame, refresh=number < 2).beamformers)
        for each in beams:
            each[:] = 0


@pytest.mark.parametrize("method", ["price", "track"])
def test_a_missing_station_shows_without_the_coordinator_too(usual, method):
    own, frame = tracker(method), usual[1][0]
    assert [own.step(frame) for _ in range(45)][-1].status == "converged"
    assert own.step([frame[0], None], refresh=False).status == "degraded"
    assert own.step(frame, refresh=False).status == "converged"


@pytest.mark.parametrize("time_s", [np.nan, np.inf, "now"])
def test_a_time_must_be_a_number(usual, time_s):
    with pytest.raises(vhetnet.InputError, match="finite number of seconds"):
        tracker().step(usual[1][0], time_s=time_s)
