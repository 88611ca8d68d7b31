"""A PF that no transmitter can pass, linear or not: a ceiling over the dirty-paper capacity region.

Three steps give it, and each holds for any choice of its free numbers.

1. By Jensen's inequality, Σ a·log R ≤ A·log(Σ w·R / A) + Σ a·log(a/w) for any rate weights w, where a are the users'
   own weights and A is their sum.
2. The stations' budgets imply one budget on Σ λ_b·P_b, for any shares λ that sum to 1. Under one budget the downlink
   has the capacity region of its dual uplink (Vishwanath, Jindal and Goldsmith, 2003).
3. There, the most Σ w·R is the maximum of a concave function of the users' powers q, so it lies under the tangent at
   any q.

So every pass gives a true bound, and moving w, λ and q only tightens it.

Noise and budgets are 1. Arrays start with two axes: groups that stand alone, and the subcarriers of a group, which
share their rates and their budgets.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array

PASSES = 150
LEAST_SHARE = 1e-6
"""Of q and of λ. A slope is divided by q, and this keeps its rounding error small."""
FIRST_STEP, STEP_HALVES_AFTER = 0.3, 4
"""Of the logarithm of w. The step must shrink, as the rates jump whenever two users change places in the order."""
ROUNDING = 64 * np.finfo(float).eps


class _Uplink(NamedTuple):
    """The dual uplink at some w, λ and q."""

    rates: Array  # (groups, users)
    slopes: Array  # of Σ w·R in q, (groups, subcarriers, users), and rounded up
    power_by_row: Array  # of the channel's rows in the matching downlink, (groups, rows), to within a factor


def pf_bound(channels: Sequence[Array], weights: Array) -> Array:
    """For each group, the most that Σ weights·log₂ SE can be. Some station must reach every user in every group.

    `channels` has G for each station, (groups, subcarriers, antennas, users).
    """
    factors = [np.asarray(np.linalg.qr(channel, mode="r")) for channel in channels]  # fewer rows, the same Gram matrix
    station_of_row = np.repeat(np.arange(len(factors)), [factor.shape[2] for factor in factors])
    first_rows, stacked = np.searchsorted(station_of_row, np.arange(len(factors))), np.concatenate(factors, axis=2)
    groups, subcarriers, _, users = stacked.shape
    alone_snr = sum(np.linalg.norm(factor, axis=2) for factor in factors) ** 2
    rate_weights = weights / np.log1p(alone_snr / users).mean(1)
    shares, powers = np.full((groups, len(factors)), 1 / len(factors)), np.full((groups, subcarriers, users), 1 / users)
    total, best = weights.sum(), np.full(groups, np.inf)
    for number in range(PASSES):
        uplink = _uplink(stacked / np.sqrt(shares[:, None, station_of_row, None]), powers, rate_weights)
        value, spent = (rate_weights * uplink.rates).sum(1), (uplink.slopes * powers).sum(2).mean(1)
        tangent = value + np.maximum(uplink.slopes.max((1, 2)) - spent, 0)
        best = np.minimum(best, total * np.log2(tangent / total) + np.log2(weights / rate_weights) @ weights)

        powers = np.maximum(powers * uplink.slopes / spent[:, None, None], LEAST_SHARE / users)
        powers /= powers.sum(2).mean(1)[:, None, None]
        shares = np.sqrt(shares * np.add.reduceat(uplink.power_by_row, first_rows, axis=1))
        shares = np.maximum(shares / shares.sum(1, keepdims=True), LEAST_SHARE**2)
        shares /= shares.sum(1, keepdims=True)
        excess = np.clip(rate_weights * uplink.rates * total / (weights * value[:, None]), 0.01, 100)
        rate_weights = rate_weights * excess ** (-FIRST_STEP / (1 + number / STEP_HALVES_AFTER))
    return best


def _uplink(channel: Array, powers: Array, rate_weights: Array) -> _Uplink:
    """The user with the highest weight is decoded last, and so meets no interference.

    With the users in that order, take the QR factors of G·√q over the identity. A user's rate is then log₂ of the
    square of its diagonal entry of R, and the lower block of Q is the inverse of R.
    """
    order = np.argsort(-rate_weights, axis=1)
    back, rows, users = np.argsort(order, axis=1), channel.shape[2], channel.shape[3]
    weights = np.take_along_axis(rate_weights, order, 1)
    powers = np.take_along_axis(powers, order[:, None], 2)
    sent = np.take_along_axis(channel, order[:, None, None], 3) * np.sqrt(powers[:, :, None])
    identity = np.broadcast_to(np.eye(users), (*sent.shape[:2], users, users))
    basis, factor = np.linalg.qr(np.concatenate([sent, identity], axis=2))
    energy = basis.real**2 + basis.imag**2
    rates = 2 * np.log2(np.abs(factor.diagonal(axis1=2, axis2=3))).mean(1) + ROUNDING
    # A user's power counts in the sum rate of each leading set of users that holds it, and each set has as its weight
    # the drop from its last user's weight to the next one's.
    drops = -np.diff(weights, axis=1, append=0)
    in_each_set = np.triu(1 + ROUNDING - energy[:, :, rows:].cumsum(3))
    slopes = np.einsum("gkus,gs->gku", in_each_set, drops) / (powers * math.log(2))
    return _Uplink(
        np.take_along_axis(rates, back, 1),
        np.take_along_axis(slopes, back[:, None], 2),
        np.einsum("gkru,gu->gr", energy[:, :, :rows], weights),
    )
