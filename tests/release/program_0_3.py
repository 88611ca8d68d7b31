"""A user's program, written against release 0.3.0. It uses every public name, argument and attribute that this release
added, and it must run unchanged on every later one. `figures()` is what the release computed, too.

It rests on nothing that the release had wrong: its default Mbit/s, and the sign of its standard channels' phases.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import program_0_2

from vhetnet import (
    ChannelModel,
    Geometry,
    InputWarning,
    RadioLinks,
    Release,
    Tracker,
    draw_network,
    evaluate,
    load_run,
    read_channel,
    register_channel_model,
    solve,
    sweep,
)

SAMPLES = Path(__file__).parent / "samples" / "0.3.0"
SCENARIO = SAMPLES / "simulated.toml"
STANDARD = {"model.terrestrial": "uma", "model.aerial": "ntn-urban", "macro.element": "3gpp", "macro.tilt_deg": 6}


class PowerLaw(ChannelModel):
    options = {"exponent": 3.5}  # noqa: RUF012
    loss_exponent = 3

    def __init__(self, links: RadioLinks):
        super().__init__(links)
        subcarriers, antennas, columns = links.shape
        assert columns == links.users * links.user_antennas
        assert (len(links.frequencies_hz), links.station.name in ("roof", "haps")) == (subcarriers, True)
        assert np.isclose(links.wavelength_m * links.settings.carrier_ghz, 0.3, rtol=1e-2)
        assert links.height_m > 0 and 0 <= links.rng.random() < 1
        for draw in links.site_normal, links.site_uniform, links.user_uniform:
            assert draw("any purpose", count=2).shape == (2, links.users)
        for draw in links.own_uniform, links.own_gaussian:
            assert draw("any purpose", 2).shape == (2, links.users)
        assert links.panel.response(links.start.directions).shape == (antennas, links.users)
        assert np.isfinite(links.panel.gain_db(links.start.directions) - links.indoor_loss_db).all()
        assert np.allclose(abs(links.at_handsets(links.start)), 1)
        self.shadowing_db = 6 * links.site_normal("shadowing")[0]
        self.fading = links.rayleigh()

    def mean_gain_db(self, now: Geometry):
        assert np.allclose(now.offsets_m, now.directions * now.distance_m[:, None])
        assert (now.ground_m <= now.distance_m).all()
        return self.shadowing_db - 20 - 10 * self.links.options["exponent"] * np.log10(now.distance_m)

    def channel(self, now: Geometry):
        return self.fading.at(now.seconds) * self.links.columns(10 ** (self.mean_gain_db(now) / 20))


OWN_MODEL = {"model.terrestrial": PowerLaw, "model.options.exponent": 3}


def use_rates(channels, power_dbm, noise_dbm):
    assert solve(channels, power_dbm, noise_dbm, "mrt").rate_mbps is None
    radio = {"radio.bandwidth_mhz": 20, "radio.evm_percent": 1, "radio.weight_bits": 12, "radio.top_mcs": 27}
    result = solve(channels, power_dbm, noise_dbm, "compressed", settings=radio)
    scored = evaluate(channels, result.beamformers, noise_dbm, settings=radio)
    for each in result, scored:
        assert each.top_mcs_users == [0, 1, 2, 3]
        assert 100 < each.p5_mbps <= each.median_mbps < 130
        assert np.allclose(each.rate_mbps, result.median_mbps)
    stated = solve(channels, power_dbm, noise_dbm, "compressed", settings=radio | {"radio.overhead": 0.14})
    assert np.allclose(stated.rate_mbps, 127.4, atol=0.05)

    by_noise_figure = {"radio.bandwidth_mhz": 20, "radio.noise_figure_db": 7}
    result = solve(channels, power_dbm, None, "local-rzf", settings=by_noise_figure)
    assert np.allclose(evaluate(channels, result.beamformers, None, settings=by_noise_figure).se, result.se)


def use_scheduling():
    settings = {"subcarriers": 3, "user_antennas": 2, "fairness": "band"}
    channels, power_dbm, noise_dbm = draw_network(1, SCENARIO, settings)
    assert [h.shape for h in channels] == [(4, 8, 3), (6, 8, 3)]
    result = solve(channels, power_dbm, noise_dbm, "price", settings=settings)
    scored = evaluate(channels, result.beamformers, noise_dbm, settings=settings)
    assert (scored.sinr.shape, result.se.shape) == ((8, 3), (4,))
    assert np.allclose(scored.se, result.se)


def use_an_own_channel_model():
    by_class = draw_network(0, SCENARIO, OWN_MODEL)[0]
    by_name = draw_network(0, SCENARIO, OWN_MODEL | {"model.terrestrial": register_channel_model(PowerLaw)})[0]
    assert np.array_equal(by_class[0], by_name[0])
    vary, radio = {"model.terrestrial": [PowerLaw, "uma"]}, {"radio.bandwidth_mhz": 20}
    rows = sweep(SCENARIO, vary, methods="local-rzf", networks=1, settings=radio, per_user=True)
    assert [(len(row["se"]), len(row["rate_mbps"])) for row in rows] == [(4, 4)] * 2


def use_a_joint_tracker(channels, power_dbm, noise_dbm):
    tracker = Tracker(power_dbm, noise_dbm, "joint-track", -30, {"joint.delay": 3, "track.frames": 4})
    for number, frame in enumerate(program_0_2.turning(channels, 12)):
        step = tracker.step(frame, time_s=number / 1000)
    assert (step.frame, [w.shape for w in step.beamformers]) == (11, [(4, 4), (6, 4)])
    assert evaluate(frame, step.beamformers, noise_dbm).se.min() > 1


def use_integer_beams():
    release = Release("roof", "run-1", 0, "converged", np.array([[1 - 2j]]), full_scale=8)
    assert (release.full_scale, release.as_int16().tolist()) == (8, [[[4096, -8192]]])


def use_files(folder, channels):
    snapshots = np.stack([channels[0].reshape(4, 2, 2)] * 3)
    np.savez(folder / "log.npz", h=snapshots, clock=[10.0, 11.0, 13.0])
    axes = ["snapshot", "antenna", "user", "user_antenna"]
    read = read_channel(folder / "log.npz", "h", axes, allow_zeros=False, times="clock", time_unit="ms")
    assert (read[0].user_antennas, read[0].shape) == (2, (4, 4))
    assert np.isclose(read[2].time_s - read[0].time_s, 0.003)


def use_a_stored_run():
    run = load_run(SAMPLES / "scheduled")
    assert len(run.record["rate_mbps"]) == len(run.se) == 4
    assert [w.shape for w in run.beamformers] == [(4, 8, 2), (6, 8, 2)]


def use_the_interface():
    """What the earlier releases had is in their own programs."""
    network = draw_network(1, SCENARIO)
    assert issubclass(InputWarning, Warning)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        use_rates(*network)
        use_scheduling()
        use_an_own_channel_model()
        use_a_joint_tracker(*network)
    use_integer_beams()
    use_a_stored_run()
    with tempfile.TemporaryDirectory() as folder:
        use_files(Path(folder), network[0])


def figures():
    """The designs and the channels that this release added, on a small network."""
    found = {}
    designs = {
        "through a real transmitter": {"radio.evm_percent": 3.5},
        "with fairness over the band": {"fairness": "band", "subcarriers": 3},
        "for users with two antennas": {"user_antennas": 2, "users": 2},
    }
    for name, settings in designs.items():
        for method in ("local-rzf", "price", "compressed"):
            found[f"{method} {name}"] = solve(*draw_network(2, SCENARIO, settings), method, settings=settings)
    for name, settings in {"on standard channels": STANDARD, "on an own channel model": OWN_MODEL}.items():
        for method in ("local-rzf", "centralized"):
            found[f"{method} {name}"] = solve(*draw_network(2, SCENARIO, settings), method)
    return {name: {"status": r.status, "pf": r.pf, "se": r.se.tolist()} for name, r in found.items()}
