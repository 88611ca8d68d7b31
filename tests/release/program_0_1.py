"""A user's program, written against release 0.1.0. It uses every public name, argument and attribute, and it must run
unchanged on every later release. `figures()` is what the release computed, too."""

import dataclasses
from pathlib import Path

import numpy as np

import vhetnet
from vhetnet import InputError, Release, Result, VhetnetError, draw_network, solve

SCENARIO = Path(__file__).parent / "samples" / "0.1.0" / "simulated.toml"
METHODS = "admm", "price", "compressed", "centralized", "centralized-rzf", "local-rzf", "mrt"


def use_the_interface():
    assert isinstance(vhetnet.__version__, str)
    assert {"InputError", "Release", "Result", "VhetnetError", "draw_network", "solve"} <= set(vhetnet.__all__)
    channels, power_dbm, noise_dbm = draw_network(1, SCENARIO, {"users": 3})
    same, _, _ = draw_network(seed=1, scenario=str(SCENARIO), settings={"users": 3})
    assert [h.shape for h in channels] == [(4, 3), (6, 3)]
    assert np.array_equal(channels[0], same[0])

    positional = solve(channels, power_dbm, noise_dbm, "price", "native", 3.0, [-20, None])
    result = solve(
        channels=channels,
        power_dbm=power_dbm,
        noise_dbm=noise_dbm,
        method="price",
        solver="native",
        min_sinr_db=3.0,
        csi_error_db=-20,
        weights=[1, 2, 3],
        float32=True,
        convention="hx",
        settings={"price.tolerance": 1e-3},
        details=True,
    )
    assert isinstance(positional, Result)
    assert [w.shape for w in result.beamformers] == [(4, 3), (6, 3)]
    assert result.se.shape == (3,)
    assert result.pf > 0
    assert result.rounds > 0
    assert (result.status, result.unserved, result.infeasible_users) == ("converged", [], [])
    assert result.record["traffic"]["station-0"]["up"]["wire_bytes"] > 0
    assert result.record["weighted_pf"] > result.record["pf"]
    assert {"round", "stage", "objective", "best_objective", "seconds", "wire_bytes"} <= set(result.history[-1])
    built = Result(result.beamformers, result.se, 1.0, 2, "converged", [], [], {}, [])
    assert dataclasses.replace(built, pf=2.0).rounds == 2

    release = Release("roof", "run-1", 7, "converged", result.beamformers[0])
    assert (release.station, release.run, release.epoch, release.status) == ("roof", "run-1", 7, "converged")
    assert release.beams.shape == (4, 3)
    assert not release.stale
    assert Release(station="a", run="r", epoch=0, status="deadline", beams=release.beams, stale=True).stale

    assert issubclass(InputError, VhetnetError)
    assert issubclass(InputError, ValueError)
    try:
        solve(channels, power_dbm, noise_dbm, method="no-such-method")
    except InputError:
        return
    raise AssertionError("an unknown method was accepted")


def figures():
    """Each method with its defaults on the paper's network, then the options on a small one."""
    found = {method: solve(*draw_network(), method) for method in METHODS}
    small = draw_network(2, SCENARIO)
    wideband = draw_network(2, SCENARIO, {"subcarriers": 4, "model.terrestrial": "uma-nlos"})
    for method in ("admm", "price", "centralized"):
        found[f"{method} with weights"] = solve(*small, method, weights=[1, 2, 3, 4])
        found[f"{method} with CSI error"] = solve(*small, method, csi_error_db=-20)
        found[f"{method} with a floor"] = solve(*small, method, min_sinr_db=10)
        found[f"{method} with phase error"] = solve(*small, method, settings={"phase_error_deg": 2})
        found[f"{method} with groups"] = solve(*wideband, method, settings={"subcarrier_group": 2})
    return {name: {"status": r.status, "pf": r.pf, "se": r.se.tolist()} for name, r in found.items()}
