"""A real transmitter: distortion (EVM), calibration error at each antenna, and weights of few bits.

Let the noise be 1, let P_n = Σ_k |v_nk|² be the power of antenna n, and let κ_c be its `scattered_share`. Then

    SINR_u = (1 − κ_c)·|g_uᴴ v_u|² / (1 + (1 − κ_c)·Σ_{k≠u} |g_uᴴ v_k|² + D_u)
    D_u    = Σ_n |g_nu|² · (EVM²·P_n + κ_c·(P_n − |v_nu|²))

The powers are means over the errors. Each station scores its own part of D, so no channel leaves it.
Beams and channels are (subcarriers, antennas, layers).
"""

import math
from typing import NamedTuple, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band
from vhetnet.common.settings.radio import RadioSettings
from vhetnet.common.wire.messages import Welcome

BACK_OFFS = 6
"""How often beams are scaled down and rounded again, before they are rounded toward zero to keep their power."""


class Transmitter(NamedTuple):
    """The flaws of a station's transmitter, under the names of the `[radio]` table. The default is an ideal one."""

    evm_percent: float = 0.0
    calibration_error_deg: float = 0.0
    calibration_error_db: float = 0.0
    weight_bits: int | None = None

    @classmethod
    def of(cls, settings: RadioSettings | Welcome) -> Self:
        return cls(
            settings.evm_percent, settings.calibration_error_deg, settings.calibration_error_db, settings.weight_bits
        )

    @property
    def is_ideal(self) -> bool:
        return not any(self)

    @property
    def distortion_share(self) -> float:
        """EVM²: the noise that each antenna adds, as a share of its own power."""
        return (self.evm_percent / 100) ** 2

    @property
    def scattered_share(self) -> float:
        """The variance of an antenna's complex gain, whose phase and level are Gaussian and whose mean power is 1."""
        nepers = self.calibration_error_db * math.log(10) / 20
        return -math.expm1(-(math.radians(self.calibration_error_deg) ** 2) - nepers**2)

    @property
    def coherent_gain(self) -> float:
        """The mean of that gain, by which every amplitude shrinks."""
        return math.sqrt(1 - self.scattered_share)

    @property
    def error_share(self) -> float:
        """κ: the share of the power that all the flaws together spread over every direction.

        Rounding adds a sixth of a step squared to each weight. A beam's full scale is typically 2.4 times the RMS of
        its weights, which makes that 4^(1 − bits) of its power.
        """
        rounding = 0 if self.weight_bits is None else 4.0 ** (1 - self.weight_bits)
        return self.distortion_share + self.scattered_share + rounding

    def distortion(self, channel: Array, beams: Array, column_of_layer: Array, user_antennas: int = 1) -> Array | None:
        """The covariance of what the flaws add at each user's antennas: Σ_n q_n·conj(g_na)·g_nb for antennas a and b.

        q_n is EVM² times antenna n's power, plus the scattered share of the power that it spends on the other users.
        What calibration does to a user's own layers is part of the channel that the user measures, and does no harm.
        `column_of_layer` names the column of the channel that each beam is meant for. The result is (subcarriers,
        columns, user_antennas), with each user's matrix in that user's rows; None if the transmitter adds nothing.
        """
        if not self.distortion_share and not self.scattered_share:
            return None
        subcarriers, antennas, columns = channel.shape
        power = squared(beams)
        added = (self.distortion_share + self.scattered_share) * power.sum(2, keepdims=True)
        if self.scattered_share:
            added = np.repeat(added, columns // user_antennas, axis=2)
            np.subtract.at(added.T, column_of_layer // user_antennas, self.scattered_share * power.T)
        by_user = channel.reshape(subcarriers, antennas, -1, user_antennas)
        weighted = by_user.conj() * np.maximum(added, 0)[..., None]
        return np.einsum("fnua,fnub->fuab", weighted, by_user).reshape(subcarriers, columns, user_antennas)

    def loaded(self, beams: Array, per_antenna: bool = False, band: Band = EACH_LANE_ALONE) -> Array:
        """The beams (in √W) as the radio holds them: rounded to `weight_bits`, and with no more power than before.

        The power is that of each subcarrier, or with `per_antenna` that of its strongest antenna, as a mean over
        the `band`.
        """
        if self.weight_bits is None:
            return beams

        def power(weights: Array) -> Array:
            by_antenna = squared(weights).sum(2)
            return np.asarray(band.mean(by_antenna).max(1) if per_antenna else by_antenna.sum(1))

        allowed, scale = power(beams) * (1 + 1e-12), np.ones(len(beams))
        held = block_floating_point(beams, self.weight_bits).weights
        for attempt in range(BACK_OFFS + 1):
            if not len(over := np.flatnonzero((used := power(held)) > allowed)):
                break
            scale[over] *= (allowed[over] / used[over]) ** (0.5 * (attempt + 1))
            smaller = beams[over] * scale[over, None, None]
            held[over] = block_floating_point(smaller, self.weight_bits, toward_zero=attempt == BACK_OFFS).weights
        return held


class BlockFloats(NamedTuple):
    """Weights as mantissa · 2^exponent, with one exponent for each beam."""

    mantissas: Array  # complex, with whole I and Q from −2^(bits−1) to 2^(bits−1) − 1
    exponents: Array  # whole numbers, with the antennas' axis of length 1

    @property
    def weights(self) -> Array:
        return np.asarray(self.mantissas * np.exp2(self.exponents))


def block_floating_point(
    beams: Array, bits: int, antenna_axis: int = 1, least_exponent: int = -1000, toward_zero: bool = False
) -> BlockFloats:
    """Round I and Q to `bits` each, sign included, with the least exponent at which each beam fits.

    Weights that already have this form, with as many bits or fewer, come back unchanged. A beam of zeros gets the
    exponent 0, or `least_exponent` if that is higher.
    """
    largest = 2 ** (bits - 1) - 1
    highest = np.maximum(beams.real, beams.imag).max(antenna_axis, keepdims=True)
    lowest = np.minimum(beams.real, beams.imag).min(antenna_axis, keepdims=True)
    _, exponents = np.frexp(np.maximum(highest / (largest + 0.5), -lowest / (largest + 1.5)))
    exponents = np.maximum(exponents, least_exponent)
    scaled, whole = beams * np.exp2(-exponents), np.trunc if toward_zero else np.rint
    return BlockFloats(whole(scaled.real) + 1j * whole(scaled.imag), exponents)


def design_error_db(terms: Welcome) -> float | None:
    """The error that a robust design allows for, as an NMSE: that of the estimates, plus the transmitter's κ.

    With its power spread evenly over the antennas, a transmitter leaks as a channel estimate with an NMSE of κ does.
    None means that the design takes both as exact.
    """
    if not terms.robust:
        return None
    if (transmitter := Transmitter.of(terms)).is_ideal or not (share := transmitter.error_share):
        return terms.csi_error_db
    return 10 * math.log10(share + (0 if terms.csi_error_db is None else 10 ** (terms.csi_error_db / 10)))
