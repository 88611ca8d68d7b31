"""`vhetnet.evaluate` against the paper's equation, written out, and against `solve`."""

import numpy as np
import pytest
from support import gaussian, pf_of, sinr_of

import vhetnet
from vhetnet import InputError, evaluate, solve

NOISE_DBM = 10


def network(*subcarriers, seed=0):
    rng = np.random.default_rng(seed)
    return [[gaussian(rng, antennas, 3, *subcarriers) for antennas in (4, 5)] for _ in ("channels", "beams")]


def test_anyones_beams_get_the_papers_sinr():
    channels, beams = network()
    scored, sinr = evaluate(channels, beams, NOISE_DBM, weights=[1, 2, 3]), sinr_of(channels, beams, NOISE_DBM)
    assert scored.sinr == pytest.approx(sinr)
    assert scored.sinr_db == pytest.approx(10 * np.log10(sinr))
    assert scored.se == pytest.approx(np.log2(1 + sinr))
    assert scored.pf == pytest.approx(pf_of(sinr))
    assert scored.weighted_pf == pytest.approx(np.log2(np.log2(1 + sinr)) @ [1, 2, 3])
    assert scored.power_w == pytest.approx([np.linalg.norm(w) ** 2 for w in beams])


def test_the_other_convention_conjugates_the_channel():
    channels, beams = network()
    scored = evaluate([h.conj() for h in channels], beams, NOISE_DBM, convention="hx")
    assert scored.sinr == pytest.approx(sinr_of(channels, beams, NOISE_DBM))


def test_real_beams_and_beams_of_zero_are_scored():
    channels, _ = network()
    beams = [np.eye(4, 3), np.zeros((5, 3))]
    assert evaluate(channels, beams, NOISE_DBM).sinr == pytest.approx(sinr_of(channels, beams, NOISE_DBM))
    beams[0][:, 1] = 0
    starved = evaluate(channels, beams, NOISE_DBM)
    assert (starved.se[1], starved.pf, starved.unserved) == (0, -np.inf, [])


@pytest.mark.parametrize("convention", ["hermitian", "hx"])
def test_it_agrees_with_solve_on_empty_subcarriers_and_a_user_out_of_reach(convention):
    channels, _ = network(6)
    for h in channels:
        h[..., [0, 3]] = h[:, 2] = 0
    result = solve(channels, 30, NOISE_DBM, "price", convention=convention)
    scored = evaluate(channels, result.beamformers, NOISE_DBM, convention=convention)
    assert scored.sinr.shape == (3, 6)
    assert (scored.empty_subcarriers, scored.unserved) == (2, [2])
    assert scored.se == pytest.approx(result.se)
    assert scored.pf == pytest.approx(result.pf)


def test_named_users_are_matched_across_stations(tmp_path):
    def named(channel, names):
        np.save(tmp_path / "h.npy", channel)
        return vhetnet.read_channel(tmp_path / "h.npy", users=names)

    (first, second), beams = network()
    channels = [named(first, ["ann", "bo", "cy"]), named(second[:, ::-1], ["cy", "bo", "ann"])]
    scored = evaluate(channels, [beams[0], beams[1][:, ::-1]], NOISE_DBM)
    assert scored.sinr == pytest.approx(sinr_of([first, second], beams, NOISE_DBM))
    result = solve(channels, 30, NOISE_DBM, "price")
    assert result.user_names == ["ann", "bo", "cy"]
    assert evaluate(channels, result.beamformers, NOISE_DBM).se == pytest.approx(result.se)
    with pytest.raises(InputError, match="ann, bo, cy; and cy, bo, di"):
        evaluate([channels[0], named(second, ["cy", "bo", "di"])], beams, NOISE_DBM)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, w: {"beamformers": w[:1]}, "one of each per station"),
        (lambda h, w: {"beamformers": w[::-1]}, r"beamformers\[0\] has the shape \(5, 3\)"),
        (lambda h, w: {"beamformers": [w[0], np.nan * w[1]]}, r"beamformers\[1\]"),
        (lambda h, w: {"channels": h[0]}, "one such array per station"),
        (lambda h, w: {"channels": [0 * each for each in h]}, "zero"),
        (lambda h, w: {"noise_dbm": "low"}, "noise_dbm"),
        (lambda h, w: {"noise_dbm": np.nan}, "noise_dbm"),
        (lambda h, w: {"weights": [1, 2]}, "3 positive numbers"),
        (lambda h, w: {"convention": "transposed"}, "'hermitian' or 'hx'"),
    ],
)
def test_bad_input_is_named(change, message):
    channels, beams = network()
    with pytest.raises(InputError, match=message):
        evaluate(**{"channels": channels, "beamformers": beams, "noise_dbm": NOISE_DBM} | change(channels, beams))
