"""The transmitter's formulas against symbols that are sent through one, and its rounding against plain arithmetic."""

import numpy as np
import pytest
from support import gaussian, sinr_of, within_budgets

import vhetnet
from vhetnet.common.radio.transmitter import Transmitter, block_floating_point

SMALL = {"users": 4, "macro.count": 2, "macro.antennas": 4, "haps.antennas": 8}


def sinr_of_sent_symbols(channels, beams, noise_dbm, evm_percent=0, calibration_error_deg=0, calibration_error_db=0):
    """Send QPSK through many radios, each with errors of its own. A user knows only the symbols meant for it."""
    rng, radios, length = np.random.default_rng(1), 400, 200
    channel, weights = np.concatenate(channels), np.concatenate(beams)
    antennas, users = weights.shape
    symbols = np.exp(0.5j * np.pi * (rng.integers(4, size=(radios, users, length)) + 0.5))
    sent = weights @ symbols
    sent += evm_percent / 100 * np.sqrt(np.mean(abs(sent) ** 2, (0, 2)))[:, None] * gaussian(rng, *sent.shape)
    level = 10 ** (calibration_error_db * rng.standard_normal((radios, antennas, 1)) / 20)
    turn = np.exp(1j * np.radians(calibration_error_deg) * rng.standard_normal((radios, antennas, 1)))
    sent *= turn * level / np.sqrt(np.mean(level**2))
    received = channel.conj().T @ sent + 10 ** (noise_dbm / 20 - 1.5) * gaussian(rng, *symbols.shape)
    gain = np.mean(received * symbols.conj(), 2, keepdims=True)
    return np.mean(abs(gain) ** 2, (0, 2)) / np.mean(abs(received - gain * symbols) ** 2, (0, 2))


@pytest.mark.parametrize(
    ("method", "flaws"),
    [
        ("price", {"evm_percent": 3.5}),
        ("price", {"calibration_error_deg": 5}),
        ("centralized", {"calibration_error_db": 1}),
        ("centralized-rzf", {"weight_bits": 5}),
        ("compressed", {"evm_percent": 8, "calibration_error_deg": 10, "calibration_error_db": 0.5, "weight_bits": 7}),
    ],
)
def test_the_score_is_what_symbols_through_the_transmitter_get(method, flaws):
    channels, power_dbm, noise_dbm = vhetnet.draw_network(1, settings=SMALL)
    result = vhetnet.solve(channels, power_dbm, noise_dbm, method, settings={"radio": flaws})
    analogue = {key: value for key, value in flaws.items() if key != "weight_bits"}
    measured = sinr_of_sent_symbols(channels, result.beamformers, noise_dbm, **analogue)
    assert result.record["sinr_db"] == pytest.approx(10 * np.log10(measured), abs=0.5)
    assert result.se.mean() < vhetnet.solve(channels, power_dbm, noise_dbm, method).se.mean() - 1
    scored = vhetnet.evaluate(channels, result.beamformers, noise_dbm, settings={"radio": flaws})
    assert scored.se == pytest.approx(result.se, rel=1e-9)


def test_calibration_error_does_not_make_a_lone_user_interfere_with_itself():
    channel = gaussian(np.random.default_rng(0), 8, 1)
    result = vhetnet.solve([channel], 30, -20, "mrt", settings={"radio.calibration_error_deg": 5})
    ideal_db = 10 * np.log10(sinr_of([channel], result.beamformers, -20))
    assert result.record["sinr_db"] == pytest.approx(ideal_db, abs=0.05)


@pytest.mark.parametrize("bits", [2, 5, 9, 16])
def test_block_floating_point_takes_the_finest_step_that_fits(bits):
    beams = gaussian(np.random.default_rng(bits), 3, 8, 50) * np.logspace(-9, 9, 50)
    beams[0, :, 0] = 0
    held = block_floating_point(beams, bits)

    def fits(step):
        whole = np.rint(np.stack([beams.real, beams.imag]) / step)
        return ((whole >= -(2 ** (bits - 1))) & (whole < 2 ** (bits - 1))).all((0, 2))

    step = 2.0**held.exponents
    assert fits(step).all()
    assert np.array_equal(fits(step / 2), ~beams.any(1))
    assert np.array_equal(held.weights, (np.rint(beams.real / step) + 1j * np.rint(beams.imag / step)) * step)
    assert np.array_equal(block_floating_point(held.weights, bits).weights, held.weights)


@pytest.mark.parametrize("bits", [2, 3, 6, 12])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_rounding_never_raises_the_power(bits, per_antenna):
    beams = gaussian(np.random.default_rng(bits), 300, 4, 2)
    held = Transmitter(weight_bits=bits).loaded(beams, per_antenna)
    before, after = (np.sum(abs(each) ** 2, 2) for each in (beams, held))
    limited = np.max if per_antenna else np.sum
    assert (limited(after, 1) <= limited(before, 1) * (1 + 1e-9)).all()
    assert np.array_equal(block_floating_point(held, bits).weights, held)
    assert np.sum(abs(held - beams) ** 2) < 3 * Transmitter(weight_bits=bits).error_share * before.sum()


def test_a_tracker_releases_rounded_beams_within_the_budgets():
    channels, power_dbm, noise_dbm = vhetnet.draw_network(settings=SMALL)
    tracker = vhetnet.Tracker(power_dbm, noise_dbm, settings={"radio.weight_bits": 4})
    beams = [tracker.step(channels) for _ in range(3)][-1].beamformers
    assert within_budgets(beams, power_dbm)
    for own in beams:
        assert block_floating_point(own, 4, antenna_axis=0).weights == pytest.approx(own, rel=1e-12)
