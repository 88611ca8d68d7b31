"""A user's program, written against release 0.2.0. It uses every public name, argument and attribute that this release
added, and it must run unchanged on every later one. `figures()` is what the release computed, too."""

import tempfile
from pathlib import Path

import numpy as np
import program_0_1

from vhetnet import (
    Evaluation,
    Method,
    Network,
    Release,
    Rounds,
    Run,
    StationSide,
    Step,
    Tracker,
    draw_network,
    evaluate,
    load_run,
    read_channel,
    register_method,
    solve,
    sweep,
)

SAMPLES = Path(__file__).parent / "samples" / "0.2.0"
SCENARIO = SAMPLES / "simulated.toml"


class WeightedMatching(StationSide):
    def __init__(self, channel, beams, options):
        super().__init__(channel, beams, options)
        assert self.beams.shape == self.channel.shape

    def answer(self, request):
        if request:
            matched = self.channel * request["share"][:, None] ** self.options["exponent"]
            self.beams = matched / np.linalg.norm(matched, axis=(1, 2), keepdims=True)
        return {"amplitudes": self.channel.conj().mT @ self.beams}


class OwnMethod(Method):
    discloses = "each stream's amplitude at each user"
    needs_consent = False
    optimizes = "true"
    serves = frozenset({"power_limit"})
    station = WeightedMatching
    options = {"exponent": 0.5}  # noqa: RUF012
    down = {"share": (float, "lanes", "users")}  # noqa: RUF012
    up = {"amplitudes": (complex, "lanes", "users", "users")}  # noqa: RUF012

    def coordinate(self, network: Network) -> Rounds:
        assert network.weights.shape == (network.lanes, network.users)
        assert network.options["exponent"] == 1
        yield {}
        replies = yield [{"share": network.weights} for _ in network.stations]
        received = abs(sum(reply["amplitudes"] for reply in replies)) ** 2
        own = np.einsum("luu->lu", received)
        assert np.isfinite(network.offer(own / (1 + received.sum(2) - own)))


def turning(channels, frames):
    """The channels of successive frames, in which each path turns at its own rate."""
    rng = np.random.default_rng(0)
    steps = [np.exp(0.05j * rng.standard_normal(h.shape)) for h in channels]
    return [[h * step**frame for h, step in zip(channels, steps, strict=True)] for frame in range(frames)]


def use_results(channels, power_dbm, noise_dbm):
    result = solve(channels, power_dbm, noise_dbm, "price", settings={"objective": "sum-rate"})
    assert (result.switched_off, result.user_names, result.warnings) == ([], None, [])

    scored = evaluate(channels, result.beamformers, noise_dbm, convention="hermitian", weights=[1, 2, 3, 4])
    assert isinstance(scored, Evaluation)
    assert np.allclose(evaluate(channels=channels, beamformers=result.beamformers, noise_dbm=noise_dbm).se, result.se)
    assert np.allclose(scored.se, np.log2(1 + scored.sinr))
    assert np.allclose(scored.sinr_db, 10 * np.log10(scored.sinr))
    assert np.isclose(scored.pf, result.pf)
    assert scored.weighted_pf > scored.pf
    assert (len(scored.power_w), scored.unserved, scored.empty_subcarriers) == (2, [], 0)

    beams = result.beamformers[0][:, :2]
    release = Release("roof", "run-1", 7, "converged", beams, False, (3, 1), frame=12, prices_age_s=0.1)
    assert (release.users, release.frame, release.prices_age_s) == ((3, 1), 12, 0.1)
    assert np.array_equal(release.for_all_users(4)[:, [3, 1]], beams)


def use_an_own_method(channels, power_dbm, noise_dbm):
    options = {"options.exponent": 1}
    result = solve(channels, power_dbm, noise_dbm, OwnMethod, settings=options)
    assert result.rounds == 1  # the release also counted the opening report, as it did for no built-in method
    assert np.allclose(result.se, evaluate(channels, result.beamformers, noise_dbm).se)
    assert np.allclose(
        solve(channels, power_dbm, noise_dbm, register_method(OwnMethod), settings=options).se, result.se
    )


def use_a_tracker(channels, power_dbm, noise_dbm):
    frames = turning(channels, 100)
    assert isinstance(Tracker(power_dbm, noise_dbm, "price", -30, {"price.max_rounds": 9}).step(frames[0]), Step)
    tracker = Tracker(
        power_dbm=power_dbm,
        noise_dbm=noise_dbm,
        method="track",
        csi_error_db=-30,
        settings={"track.frames": 2},
        weights=[1, 2, 3, 4],
        convention="hermitian",
    )
    steps = [tracker.step(frame) for frame in frames]
    assert [step.frame for step in steps] == list(range(100))
    assert [w.shape for w in steps[-1].beamformers] == [(4, 4), (6, 4)]
    assert steps[-1].status in ("converged", "round_limit")
    assert steps[-1].se.tolist() == steps[-1].record["se"]
    later = tracker.step(channels=frames[-1], dropped=2, refresh=False)
    assert later.frame == 102
    assert later.prices_age_frames > steps[-1].prices_age_frames
    assert not tracker.step([frames[-1][0], None]).beamformers[1].any()


def use_files(folder, channels):
    np.save(folder / "all.npy", np.stack([h[:4] for h in channels]))
    both = read_channel(folder / "all.npy", None, ["station", "antenna", "user"], select={"user": "0:3"})
    assert np.array_equal(both[1], channels[1][:4, :3])
    np.savez(folder / "halves.npz", re=channels[0].real, im=channels[0].imag)
    keys = {"convention": "hx", "allow_real": False, "phase_unit": None, "users": ["a", "b", "c", "d"], "shape": None}
    named = read_channel(file=folder / "halves.npz", variable=("re", "im"), axes=["antenna", "user"], **keys)
    assert solve([named], 43, -100, "mrt").user_names == keys["users"]


def use_a_study(folder):
    assert len(sweep(SCENARIO, {"users": "2:3:1"}, ["mrt"], 1)) == 2
    keys = {"seed": 4, "settings": {"noise_dbm": -90}, "workers": 1, "scheduler": None, "progress": False}
    rows = sweep(
        scenario=SCENARIO, vary={"users": [2]}, methods=["price"], networks=2, out=folder, overwrite=False, **keys
    )
    assert [(row["users"], row["method"], row["network"]) for row in rows] == [(2, "price", 0), (2, "price", 1)]
    assert all(row["mean_se"] > 0 and row["pf"] > 0 for row in rows)


def use_a_stored_run():
    run = load_run(folder=SAMPLES / "run")
    assert isinstance(run, Run)
    assert (run.method, run.status, run.stations, run.user_names) == ("admm", "converged", ["roof", "haps"], None)
    assert (run.folder, run.pf, run.rounds) == (SAMPLES / "run", run.record["pf"], run.record["rounds"])
    assert np.array_equal(run.release("roof").beams, run.beamformers[0])
    assert list(run.epochs())[-1]["se"] == run.se.tolist()
    assert all(next(iter(log)) for log in (run.history(), run.messages(), run.events()))


def use_the_interface():
    program_0_1.use_the_interface()
    network = draw_network(1, SCENARIO)
    use_results(*network)
    use_an_own_method(*network)
    use_a_tracker(*network)
    use_a_stored_run()
    with tempfile.TemporaryDirectory() as folder:
        use_files(Path(folder), network[0])
        use_a_study(Path(folder) / "study")


def figures():
    """The designs that this release added, on a small network."""
    small, found = draw_network(2, SCENARIO), {}
    designs = {
        "for the sum rate": {"objective": "sum-rate"},
        "for max-min": {"objective": "max-min"},
        "in single precision": {"float32": True},
    }
    for method in ("price", "compressed", "centralized"):
        for name, settings in designs.items():
            found[f"{method} {name}"] = solve(*small, method, settings=settings)
    for method in ("price", "centralized"):
        found[f"{method} with a limit per antenna"] = solve(*small, method, settings={"power_limit": "antenna"})
    for method in ("admm", "price"):
        found[f"{method} with neighbours"] = solve(*small, method, settings={"users_per_station": 3})
    aware = {"phase_error_deg": 2, "phase_aware": True}
    found["compressed aware of phase error"] = solve(*small, "compressed", settings=aware)
    found["an own method"] = solve(*small, OwnMethod, weights=[1, 2, 3, 4], settings={"options.exponent": 1})
    return {name: {"status": r.status, "pf": r.pf, "se": r.se.tolist()} for name, r in found.items()}
