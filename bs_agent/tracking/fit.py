"""A least-squares linear predictor for each user, and the running test of whether it beats holding the estimate.

The kernel's c/fit.c takes the same steps, and repeats the constants that they need.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from vhetnet.bs_agent.tracking.timing import FrameClock
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import prediction as in_c
from vhetnet.common.maths.batch import diagonal, where

FORGETTING = 0.98
"""The share of its past that the fit keeps from one frame to the next."""
ERROR_FORGETTING, ADVANTAGE_FORGETTING = 0.9, 0.95
"""The same for the running errors, and for the fit's running advantage over holding."""
REFIT_FRAMES = 4
"""A fit that has settled is solved anew once in this many frames."""
SETTLED_FIT = 20
"""A fit has settled when it rests on this many frames, as the forgetting counts them."""
RIDGE = 1e-9
"""The regularization of the fit, as a share of the trace."""
LEAST_ERROR = 1e-11
"""Errors are relative to the user's channel power. Smaller ones are rounding."""
LEAST_ERROR_SHARE = 0.1
"""At least this share of the measured error remains after the estimate's own noise is taken off."""
SUDDEN = 12
"""A frame whose error is this many times the expected one is a sudden change."""
FRAMES_TO_JUDGE = 4
"""No change counts as sudden until the running errors rest on about this many frames."""
CHANGES_TO_FORGET = 3
"""After this many sudden changes within one length of the history, it is the kind of fading that has changed."""
BORROWED = 0.2
"""The weight that a new user's fit gives to the history of the other users."""
HOLD, FIT = 0, 1


class Misses(NamedTuple):
    """The errors of holding and of the fit on the newest frame, each (2, users), relative to the channel's power."""

    whole: Array
    without_jump: Array
    """What is left once the best-fitting jump is taken out, scaled up so that it equals `whole` for an error with no
    favoured direction.
    """

    def advantage(self) -> Array:
        """The logarithm of holding's error over the fit's, without the jumps."""
        return np.log(self.without_jump[HOLD] / self.without_jump[FIT])


class RunningMeans:
    """`count` means for each user, with exponential forgetting. They are 0 before the first value."""

    def __init__(self, count: int, users: int, forgetting: float = ERROR_FORGETTING) -> None:
        self.mean, self.weight, self._forgetting = np.zeros((count, users)), np.zeros(users), forgetting

    def add(self, users: Array, *values: Array) -> None:
        """Add a value to each mean of the users in a mask."""
        own = where(users)
        self.weight[own] = weight = self._forgetting * self.weight[own] + 1
        for mean, value in zip(self.mean, values, strict=True):
            mean[own] += (value - mean)[own] / weight

    def forget(self, users: Array) -> None:
        self.mean[:, users], self.weight[users] = 0, 0

    def keep_users(self, columns: Array, known: Array, share_for_new: float) -> None:
        self.mean = np.ascontiguousarray(carried(self.mean.T, columns, known).T)
        self.weight = carried(self.weight, columns, known, share_for_new)


def carried(values: Array, columns: Array, known: Array, share_for_new: float = 1) -> Array:
    """The rows `columns` of the users who are `known`, and for the others a share of the mean row."""
    kept = values[columns]
    kept[~known] = share_for_new * values.mean(0)
    return kept


class LinearFit:
    """ĥ[t + lead] = Σ_j a_j·h[t − j] for j < `order`, from the correlations of the frames alone.

    The a_j minimize Σ_t 0.98^age·‖h[t] − Σ_j a_j·h[t − lead − j]‖², pooled over antennas and subcarriers. Each frame is
    also a test of the fit before it, and of simply holding the estimate. The user gets whichever has done better.
    `shape` is that of the sampled part of a frame, and `noise` is the NMSE of the estimates, as a ratio.
    """

    def __init__(self, shape: tuple[int, int, int], order: int, lead: int, noise: float) -> None:
        subcarriers, antennas, users = shape
        self._order, self._lead, self._length, self._noise = order, lead, order + lead, noise
        self.samples = subcarriers * antennas
        self.freedom = 2 * self.samples - subcarriers - 1
        """The real numbers in a user's samples that no jump can change."""
        self.scatter = 1.5 + 7 / max(self.freedom, 1)
        """Two running means of the same Gaussian error seldom differ by more than this factor."""
        self._is_aligned = False
        self._gram = np.zeros((users, self._length, self._length), complex)  # Σ conj(h[lag i])·h[lag j]
        self._moments = np.zeros_like(self._gram)  # Σ_t 0.98^age·gram[t] / power[t]
        self._fitted = np.zeros(users)  # Σ_t 0.98^age
        # A fit is trained when it has twice as many equations as unknowns, or most of all that it can ever have.
        self._trained_at = min(2 * order / self.samples, 0.8 / (1 - FORGETTING))
        self.depth = np.zeros(users, np.int64)
        """Frames of the history since each user appeared or its channel changed suddenly."""
        self._changes = np.zeros(users, np.int64)  # sudden ones, since the history was last full
        self._fit = np.zeros((users, order), complex)
        self._holding = np.eye(1, order, dtype=complex)  # the coefficients that repeat the newest frame
        self._fit_serves = 0  # for this many more frames, unless a history starts anew
        self._fit_error, self._hold_error = (
            RunningMeans(2, users),
            RunningMeans(2, users),
        )  # the error and its logarithm
        self._advantage = RunningMeans(1, users, ADVANTAGE_FORGETTING)  # of `Misses.advantage`
        self._expected_error = np.zeros(users)
        self.power = np.zeros(users)
        """Summed over the samples of a frame, as a mean over the user's history."""
        self.in_use = np.zeros(users, bool)
        """Whether the last forecast was the fit's, and not the estimate."""
        self.serves = 1
        """For how many forecasts the coefficients of the last `choose` are expected to stand."""

    def for_aligned_frames(self) -> Self:
        """A copy that goes on with aligned frames. It has yet to take in the newest."""
        twin = copy.deepcopy(self)
        twin._is_aligned, twin.depth = True, np.maximum(self.depth - 1, 0)
        twin._gram[:, :-1, :-1] = self._gram[:, 1:, 1:]
        return twin

    def push(self, products: Array, clock: FrameClock) -> Misses:
        """Take in the `lagged_products` of a new frame, and return how far its forecasts missed it."""
        fit = self._fit if clock.from_lead is None else self._fit @ clock.from_lead.weights
        jump_factor, deepest = 2 * self.samples / max(self.freedom, 1), 1 if clock.interrupted else self._length
        if kernel.compiled():
            misses = in_c.advance_gram(products, fit, self.power, jump_factor, deepest, self.depth, self._gram)
            return Misses(misses[0], misses[1])
        errors = _advance_gram(self._gram, products, fit)
        errors[0] /= np.where(self.power > 0, self.power, 1)
        errors[1] *= jump_factor
        is_present = self._gram[:, 0, 0].real > 0
        self.depth = np.minimum(self.depth + 1, deepest) * is_present
        return Misses(*np.maximum(errors, LEAST_ERROR))

    def learn(self, misses: Misses, clock: FrameClock) -> None:
        """Test the last forecast on the newest frame, and train on it, if it is the frame that was predicted."""
        errors = misses.without_jump if self._is_aligned else misses.whole
        window = self._window(clock) if clock.on_time else None
        if kernel.compiled():
            frame = errors, misses.without_jump, self._gram, window, self._expected_error, self._lead, self._trained_at
            of_fit, held, advantage = self._fit_error, self._hold_error, self._advantage
            means = of_fit.mean, of_fit.weight, held.mean, held.weight, advantage.mean, advantage.weight
            in_c.learn(frame, means, (self.depth, self._changes, self.power, self._fitted, self._moments))
            return
        if window is not None:
            self._test(errors, misses.advantage())
        valid = np.arange(self._length) < self.depth[:, None]
        self.power = np.sum(self._gram.diagonal(0, 1, 2).real, axis=1, where=valid) / np.maximum(self.depth, 1)
        if window is not None:
            self._train(self.depth == self._length, window)

    def choose(self, clock: FrameClock) -> tuple[Array, Array]:
        """The coefficients (users, order) of the next forecast, and its error relative to the channel's power."""
        steps = clock.from_newest
        reach = self.depth if steps is None else steps.reached[np.minimum(self.depth, self._order)]
        self._refit(reach)
        self.serves = 1 + self._fit_serves if steps is None else 1
        # A shorter predictor does worse than the running error says.
        is_whole = reach >= self._order
        least = None if is_whole.all() else np.where(is_whole, 0, self._training_error())
        if kernel.compiled():
            means = self._fit_error.mean, self._fit_error.weight, self._hold_error.mean, self._advantage.mean
            judged = in_c.choose_forecast(means, least, self.depth, self.samples, self.scatter, self._noise)
        else:
            judged = self._judge(0 if least is None else least)
        self.in_use, self._expected_error, own_error = judged
        fit = self._fit if steps is None else self._fit @ steps.weights
        return fit if self.in_use.all() else np.where(self.in_use[:, None], fit, self._holding), own_error

    def ahead(self, lead: int, clock: FrameClock) -> Array:
        """The coefficients (users, order) for another lead: the fit for one frame, applied to its own forecasts."""
        order, steps = self._order, clock.from_newest
        reach = np.minimum(self.depth, order)
        ridge = RIDGE * order * np.maximum(self._fitted, 1)
        fit = one = solve_fit(self._moments, 1, reach if steps is None else steps.reached[reach], ridge)[:, :order]
        for _ in range(lead - 1):
            fit, older = fit[:, :1] * one, fit[:, 1:]
            fit[:, :-1] += older
        return np.where(self.in_use[:, None], fit if steps is None else fit @ steps.weights, self._holding)

    def keep_users(self, columns: Array, known: Array) -> None:
        """A new user starts from the mean of the others' fits and errors, and so is predicted from its second frame."""
        users = columns, known
        self._moments, self._fitted = carried(self._moments, *users, BORROWED), carried(self._fitted, *users, BORROWED)
        self._fit, self._expected_error = carried(self._fit, *users), carried(self._expected_error, *users)
        self._gram, self.power = carried(self._gram, *users, 0), carried(self.power, *users)
        self.depth, self._changes = carried(self.depth, *users, 0), carried(self._changes, *users, 0)
        self.in_use = self.in_use[columns] & known
        for running in (self._fit_error, self._hold_error, self._advantage):
            running.keep_users(*users, BORROWED)

    def _test(self, errors: Array, advantage: Array) -> None:
        """Update the running errors, or start a user's history anew if its channel has changed suddenly."""
        testable = self.depth > self._lead
        sudden = (
            testable & (self._hold_error.weight >= FRAMES_TO_JUDGE) & (errors.min(0) > SUDDEN * self._expected_error)
        )
        if sudden.any():
            self.depth[sudden] = 1
            self._changes[sudden] += 1
            self._forget(self._changes >= CHANGES_TO_FORGET)
            testable &= ~sudden
        full, trained = self.depth == self._length, self._fitted >= self._trained_at
        self._changes[full] = 0
        self._hold_error.add(testable, errors[HOLD], np.log(errors[HOLD]))
        # One large error early in training must not keep the fit out of use for long.
        fit_error = np.maximum(np.minimum(errors[FIT], 2 * self._hold_error.mean[0]), LEAST_ERROR)
        self._fit_error.add(full & trained, fit_error, np.log(fit_error))
        self._advantage.add(testable & trained, advantage)

    def _window(self, clock: FrameClock) -> Array:
        """The newest frame's correlations with its past, as that is read at even steps."""
        if clock.from_lead is None:
            return self._gram
        reading = np.eye(self._length, dtype=complex)
        reading[self._lead :, self._lead :] = clock.from_lead.weights
        return np.asarray(reading @ self._gram @ reading.T)

    def _train(self, users: Array, window: Array) -> None:
        """Add the newest window to these users' moments. Each window counts alike, whatever its power."""
        decay = np.where(users, FORGETTING, 1)
        self._moments *= decay[:, None, None]
        self._moments += window * np.divide(1, self.power, out=np.zeros(len(users)), where=users)[:, None, None]
        self._fitted = decay * self._fitted + users

    def _judge(self, least_fit_error: Array | float) -> tuple[Array, Array, Array]:
        """For each user: whether the fit beats holding, the winner's mean error, and its error on the air."""
        (fit_error, log_fit_error), (hold_error, log_hold_error) = self._fit_error.mean, self._hold_error.mean
        # A rate is a logarithm, so beams should suit the typical frame, and not a mean that rare misses dominate.
        typical_fit_error = np.maximum(np.minimum(fit_error, self.scatter * np.exp(log_fit_error)), least_fit_error)
        typical_hold_error = np.minimum(hold_error, self.scatter * np.exp(log_hold_error))
        fit_error = np.maximum(fit_error, least_fit_error)
        # The running errors scatter, and a fit that only seems better by that much adds its own noise.
        margin = (self.samples * np.maximum(self._fit_error.weight, 1)) ** -0.5
        is_better = (fit_error * (1 + margin) < hold_error) & (self._advantage.mean[0] >= 0)
        in_use = (self._fit_error.weight > 0) & is_better & (self.depth > 0)
        error = np.where(in_use, typical_fit_error, typical_hold_error)
        # Errors are measured against estimates, so they include the noise of one, which the air does not have.
        own_error = np.maximum(error - self._noise, LEAST_ERROR_SHARE * error)
        # But noise that does not change from frame to frame shows in no error, and stays in the forecast.
        own_error = np.maximum(own_error, self._noise - hold_error / 2)
        return in_use, np.where(in_use, fit_error, hold_error), own_error

    def _refit(self, reach: Array) -> None:
        settled = ((self.depth == self._length) & (self._fitted > SETTLED_FIT)).all()
        if settled and self._fit_serves:
            self._fit_serves -= 1
        else:
            ridge = RIDGE * self._order * np.maximum(self._fitted, 1)
            self._fit = solve_fit(self._moments, self._lead, reach, ridge)
            self._fit_serves = REFIT_FRAMES - 1 if settled else 0

    def _training_error(self) -> Array:
        """The mean of ‖h[lag 0] − Σ_j a_j·h[lag lead + j]‖² over the windows that trained the fit."""
        lead, moments = self._lead, self._moments
        explained = 2 * moments[:, lead:, 0] - (moments[:, lead:, lead:] @ self._fit[..., None])[..., 0]
        return (moments[:, 0, 0] - np.vecdot(self._fit, explained)).real / np.maximum(self._fitted, 0.1)

    def _forget(self, users: Array) -> None:
        self._moments[users], self._fitted[users], self._changes[users] = 0, 0, 0
        for running in (self._fit_error, self._hold_error, self._advantage):
            running.forget(users)


def _advance_gram(gram: Array, products: Array, fit: Array) -> Array:
    """Make `gram` one lag older, in place, and fill in the newest frame h from its `products`.

    Return ‖h − p‖², and the share of h's power that no jump of p explains, as (2, 2, users). The second axis is for
    the forecasts p of holding and of the `fit`.
    """
    lead, row = gram.shape[1] - fit.shape[1], products.sum(0).T
    gram[:, 1:, 1:] = gram[:, :-1, :-1]
    gram[:, :, 0], gram[:, 0] = row, row.conj()
    overlap = np.array([products[:, lead], np.vecdot(fit, products[:, lead:].mT)])
    own_power = np.array([gram[:, lead, lead], np.vecdot(fit, (gram[:, lead:, lead:] @ fit[..., None])[..., 0])]).real
    power = gram[:, 0, 0].real
    matched = np.abs(overlap).sum(1) ** 2 / np.maximum(own_power * power, 1e-300)
    return np.array([power + own_power - 2 * overlap.real.sum(1), 1 - matched])


@kernel.replaced_by(in_c.solve_fit)
def solve_fit(moments: Array, lead: int, reach: Array, ridge: Array) -> Array:
    """The least-squares coefficients (users, order), on the first `reach` lags of each user."""
    usable = np.arange(moments.shape[1] - lead) < reach[:, None]
    system = moments[:, lead:, lead:] * (usable[:, :, None] & usable[:, None, :])
    diagonal(system)[:] += ridge[:, None]
    return np.linalg.solve(system, (moments[:, lead:, 0] * usable)[..., None])[..., 0]
