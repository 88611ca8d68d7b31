"""Leakage targets: the leakage that each station should make, so that the others cancel it. On the wire, `offsets`.

Let E_b = G_bᴴ V_b, and let station b keep on average the share a_b of each amplitude (see `phase_error`). With all
other stations held, the joint design asks of station b the beams of `price`, with its leakage measured from

    C_b = −a_b · Σ_{b′≠b} a_b′ · E_b′.

For two stations on one clock, the factor a_b·a_b′ is 1.

So a station that is given C_b and the prices finds its part of the joint beams again, but on its own exact channel.
What the coordinator has got wrong about that channel then costs power, and not the depth of a null.

Only the stations that carry a layer can cancel it. At the others, its columns of E_b and C_b are 0.
"""

from collections.abc import Sequence
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint, diagonal
from vhetnet.common.maths.steering import prepare, steer
from vhetnet.common.maths.target_rounding import Multiples, round_targets
from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.wire.coded_array import CodedArray
from vhetnet.common.wire.coded_matrices import coded_multiples
from vhetnet.coordinator.solvers.phase_error import Coherence, aware_directions, coherence_of


class Drift(NamedTuple):
    """How far the channels that the stations will steer on lie from those whose factors they have sent."""

    variance: Array  # η, (lanes, stations, users), per antenna
    antennas: Array  # (stations,)
    state: Array | None = None  # (2, lanes, stations): τ and t of an earlier agreement, to go on from


class Agreement(NamedTuple):
    targets: Array  # C, (lanes, stations, users, users), with 0 on the diagonals
    amplitudes: Array  # E, of the same shape: what each station is expected to deliver
    gains: Array  # GᴴG/λ, of the same shape
    leakage_price: Array  # μ, (lanes, users)
    coherence: Coherence | None
    drift: Drift | None = None  # with the state for the next agreement
    carried: Array | None = None  # a mask (stations, users) of the layers that each sends, unless all send all

    @property
    def signal_share(self) -> Array:
        """(stations,): the factor on each station's signal price c. It is 1 where all phases err alike."""
        return np.ones(self.targets.shape[1]) if self.coherence is None else self.coherence.signal_share


def agree(
    factors: Sequence[Array],
    prices: Array,
    power_price: Array,
    phase_error_deg: Array | None = None,
    drift: Drift | None = None,
    clocks: Array | None = None,
    carried: Array | None = None,
) -> Agreement:
    """The targets of the joint beams at given prices. A station that keeps C = 0 is left out of all arguments.

    `factors` has each station's (lanes, rows, users), and `prices` is c and μ, (lanes, 2, users). `power_price` is
    (lanes, stations), and includes Σ μ·ε. `clocks` numbers each station's clock, in rising order; by default each has
    its own. Stations on one clock have the same `phase_error_deg`.
    """
    leakage_price = prices[:, 1]
    if drift is None:
        scaled = [factor * power_price[:, station, None, None] ** -0.5 for station, factor in enumerate(factors)]
    else:
        scaled, drift = _with_drift(factors, leakage_price, power_price, drift)
    rows = [factor.shape[1] for factor in scaled]
    matrix, coherence, by_clock = np.concatenate(scaled, axis=1), None, None
    if phase_error_deg is not None and phase_error_deg.any() and len(rows) > 1:
        coherence = coherence_of(phase_error_deg, rows)
        firsts = np.arange(len(rows)) if clocks is None else np.unique(clocks, return_index=True)[1]
        by_clock = coherence_of(phase_error_deg[firsts], np.add.reduceat(rows, firsts).tolist())
    counted = matrix if coherence is None else matrix * coherence.signal_share.repeat(rows)[:, None]
    if carried is None:
        directions = _directions(counted, leakage_price, by_clock)
    else:
        directions = _carried_directions(counted, leakage_price, by_clock, carried.repeat(rows, 0))
    beams = directions * prices[:, 0, None]
    agreement = agreement_of(matrix, beams, np.cumsum(rows[:-1]), leakage_price, coherence, drift, clocks)
    if carried is None:
        return agreement
    return agreement._replace(targets=agreement.targets * carried[:, None], carried=carried)


def _directions(matrix: Array, leakage_price: Array, by_clock: Coherence | None) -> Array:
    if by_clock is None:
        return steer(prepare(matrix), leakage_price, np.ones((len(matrix), 1))).directions
    return aware_directions(by_clock, matrix, leakage_price)


def _carried_directions(matrix: Array, leakage_price: Array, by_clock: Coherence | None, carried: Array) -> Array:
    """Each layer's direction on its rows of a mask (rows, users). Layers on the same rows share a solve."""
    directions, carried = np.zeros_like(matrix), carried & np.asarray(matrix.any((0, 2)))[:, None]
    for rows in {own.tobytes(): own for own in carried.T if own.any()}.values():
        layers, of_rows = (rows == carried.T).all(1), by_clock
        if by_clock is not None:
            counts = np.array([rows[own].sum() for own in by_clock.rows])
            bounds = pairwise([0, *np.cumsum(counts[counts > 0]).tolist()])
            of_rows = by_clock._replace(incoherent=by_clock.incoherent[counts > 0], rows=[*starmap(slice, bounds)])
        found = _directions(matrix[:, rows], leakage_price, of_rows)
        directions[:, np.flatnonzero(rows)[:, None], layers] = found[..., layers]
    return directions


def agreement_of(
    matrix: Array,
    beams: Array,
    splits: Array,
    leakage_price: Array,
    coherence: Coherence | None,
    drift: Drift | None = None,
    clocks: Array | None = None,
) -> Agreement:
    """From the stacked G/√λ and V·√λ, and the rows at which a station ends."""
    bounds = [slice(*ends) for ends in pairwise([0, *splits.tolist(), None])]
    conjugate = adjoint(matrix)
    amplitudes = np.stack([conjugate[..., rows] @ beams[:, rows] for rows in bounds], 1)
    gains = np.stack([conjugate[..., rows] @ matrix[:, rows] for rows in bounds], 1)
    return Agreement(_targets(amplitudes, coherence, clocks), amplitudes, gains, leakage_price, coherence, drift)


def _targets(amplitudes: Array, coherence: Coherence | None, clocks: Array | None) -> Array:
    kept = 1 if coherence is None else (coherence.signal_share * coherence.coherent**0.5)[:, None, None]
    mean = amplitudes * kept
    targets = (mean - mean.sum(1, keepdims=True)) * kept
    if coherence is not None and clocks is not None:
        for clock in np.flatnonzero(np.bincount(clocks) > 1):
            own = clocks == clock
            others = amplitudes[:, own].sum(1, keepdims=True) - amplitudes[:, own]
            targets[:, own] -= (1 - np.asarray(kept)[own] ** 2) * others
    diagonal(targets.reshape(-1, *targets.shape[2:]))[:] = 0
    return targets


def _with_drift(
    factors: Sequence[Array], leakage_price: Array, power_price: Array, drift: Drift
) -> tuple[list[Array], Drift]:
    """Factors over √λ that stand for the drifting channels on average.

    A station that steers on G + N, for a Gaussian N with the variance η_u in column u, responds on average as if
    K/λ were K/(λ + τ) + t·diag(η). These are the deterministic equivalents of a random matrix, with

        τ = Σ_u η_u·m_u,   t = (antennas − Σ_u (1 − d_u·m_u)) / (λ + τ),

    where d = 1/μ + t·η, and m is the diagonal of (K/(λ + τ) + diag(d))⁻¹.
    """
    variance, users = drift.variance, leakage_price.shape[1]
    grams, identity = np.stack([adjoint(factor) @ factor for factor in factors], 1), np.eye(users)
    added_price, spread = np.zeros((2, *power_price.shape)) if drift.state is None else drift.state
    for _ in range(TUNING.first_drift_steps if drift.state is None else TUNING.drift_steps):
        ridge = 1 / leakage_price[:, None] + spread[..., None] * variance
        system = grams / (power_price + added_price)[..., None, None] + ridge[..., None] * identity
        inverse = np.linalg.inv(system).diagonal(0, 2, 3).real
        added_price = np.maximum(np.vecdot(variance, inverse), 0)
        spread = np.maximum(drift.antennas - users + np.vecdot(ridge, inverse), 0) / (power_price + added_price)
    scale, scattered = (power_price + added_price) ** -0.5, np.sqrt(spread[..., None] * variance)
    scaled = [
        np.concatenate([factor * scale[:, station, None, None], scattered[:, station, None] * identity], axis=1)
        for station, factor in enumerate(factors)
    ]
    return scaled, drift._replace(state=np.stack([added_price, spread]))


def coded_for_stations(
    agreement: Agreement, step: Array | float, known: Sequence[Array] | None = None
) -> list[CodedArray]:
    """Each station's targets as they travel, (lanes, users, users), or for the users that it has in `known` alone.

    `round_targets` explains the step. It is one number, or one for each lane and layer. A station cannot make up for
    another's rounding of a layer that it does not send, so unless all send all, each is rounded as if it were the last.
    """
    gains, leakage_price, coherence = agreement.gains, agreement.leakage_price, agreement.coherence
    kept, mean_gains = np.ones(gains.shape[1]), gains
    if coherence is not None:
        # What a station adds with an uncertain phase interferes in part, which bounds the gain that it is good for.
        kept = coherence.signal_share * coherence.coherent**0.5
        scattering = np.eye(gains.shape[2]) + (1 - kept**2)[:, None, None] * gains * leakage_price[:, None, None]
        mean_gains = (kept**2)[:, None, None] * np.linalg.solve(scattering, gains)
    steps, is_shared = np.full(leakage_price.shape, step), agreement.carried is None or agreement.carried.all()
    rounded = [
        own
        for group in ([slice(None)] if is_shared else [[station] for station in range(len(kept))])
        for own in round_targets(
            agreement.targets[:, group], gains[:, group], mean_gains[:, group], kept[group], leakage_price, steps
        )
    ]
    if known is not None:
        rounded = [
            Multiples(numbers.take(users, 1).take(users, 2), *(each.take(users, 1) for each in levels))
            for (numbers, *levels), users in zip(rounded, known, strict=True)
        ]
    return [coded_multiples(own, hollow=True) for own in rounded]
