"""Predicting a station's own channel, with no knowledge of the users' speed or of the kind of fading."""

from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.tracking.history import History
from vhetnet.common.maths.batch import Array, diagonal, every

FORGETTING = 0.98
"""Of the fit, per frame."""
ERROR_FORGETTING = 0.9
"""Of the running errors, per frame."""
REFIT_FRAMES = 4
"""A fit that has settled is solved anew once in this many frames."""
SETTLED_FIT = 20
"""In frames, as the forgetting counts them."""
RIDGE = 1e-9
"""As a share of the trace."""
LEAST_ERROR = 1e-11
"""Errors are relative to the user's channel power. Smaller ones are rounding."""
LEAST_ERROR_SHARE = 0.1
"""Of the measured error, this much remains after the estimate's own noise is taken off."""
SUDDEN = 12
"""A frame whose error is this many times the expected one is a sudden change."""
FRAMES_TO_JUDGE = 4
"""No change counts as sudden until the running errors rest on about this many frames."""
CHANGES_TO_FORGET = 3
"""After this many sudden changes within one length of the history, it is the kind of fading that has changed."""
BORROWED = 0.2
"""The weight of the other users' past in the fit of a new one."""
LONGEST_BRIDGE = 4
"""A longer run of dropped frames starts the history anew."""
UNKNOWN_GAP = LONGEST_BRIDGE + 1
"""As `dropped`, for a frame that does not follow the last one."""


class Forecast(NamedTuple):
    channel: Array  # (lanes, antennas, users)
    error: Array  # (users,): ε, the variance per antenna of the true channel about `channel`
    predicted: Array  # (users,): False where `channel` is just the latest estimate


class _RunningMean:
    """One mean for each user, with exponential forgetting. It is 0 before the first value."""

    def __init__(self, users: int) -> None:
        self.mean, self.weight = np.zeros(users), np.zeros(users)

    def add(self, values: Array, users: Array) -> None:
        self.weight = np.where(users, ERROR_FORGETTING * self.weight + 1, self.weight)
        self.mean = np.where(users, self.mean + (values - self.mean) / np.maximum(self.weight, 1), self.mean)

    def forget(self, users: Array) -> None:
        self.mean[users], self.weight[users] = 0, 0


class Predictor:
    """A linear predictor for each user, ĥ[t + lead] = Σ_j a_j·h[t − j] for j < `order`.

    The a_j minimize Σ_t 0.98^age·‖h[t] − Σ_j a_j·h[t − lead − j]‖², pooled over antennas and lanes. Each frame is also
    a test of the fit before it, and of simply holding the estimate. The user gets whichever has done better.
    `noise` is the NMSE of the estimates, as a ratio. A forecast is of the estimates times `scale`.
    """

    def __init__(self, shape: tuple[int, ...], order: int, lead: int = 1, noise: float = 0, scale: float = 1) -> None:
        users = shape[-1]
        self._order, self._lead, self._length, self._noise = order, lead, order + lead, noise
        self._history = History(self._length, shape[0], shape[1], users, scale)
        self._moments = np.zeros((users, self._length, self._length), complex)  # Σ_t 0.98^age·gram[t] / power[t]
        self._fitted = np.zeros(users)  # Σ_t 0.98^age
        self._depth = np.zeros(users, int)  # frames of the history since the user appeared or its channel jumped
        self._changes = np.zeros(users, int)  # sudden ones, since the history was last full
        self._fit = np.zeros((users, order), complex)
        self._fit_serves = 0  # for this many more frames, unless a history starts anew
        self._fit_error, self._hold_error = _RunningMean(users), _RunningMean(users)
        self._expected_error = np.zeros(users)
        self._power = np.zeros(users)  # summed over the samples of a frame; a mean over the user's history

    def step(self, estimate: Array, dropped: int = 0) -> Forecast:
        """Take in a frame (lanes, antennas, users) that follows `dropped` lost ones, and look `lead` frames past it."""
        if dropped > LONGEST_BRIDGE:
            self._depth[:] = 0
        elif dropped:
            self._history.bridge(estimate, dropped)
            self._depth[self._depth > 0] += dropped
        self._history.push(estimate)
        powers = self._history.gram.diagonal(0, 1, 2).real
        self._depth = np.where(powers[:, 0] > 0, np.minimum(self._depth + 1, self._length), 0)
        if not dropped:  # a bridge leads straight to the new frame, which would then look easy to predict
            self._test_last_forecast()
        valid = np.arange(self._length) < self._depth[:, None]
        self._power = np.sum(powers, axis=1, where=valid) / np.maximum(self._depth, 1)
        if not dropped:
            self._learn(self._depth == self._length)
        return self._forecast()

    def keep_users(self, columns: Array, known: Array) -> None:
        """Make user n the one that was `columns[n]` where `known[n]`, and a new one elsewhere.

        A new user starts from the mean of the others' fits and errors, and so is predicted from its second frame on.
        """
        self._history.keep_users(columns, known)

        def carried(values: Array, share_for_new: float = 1) -> Array:
            kept = values[columns]
            kept[~known] = share_for_new * values.mean(0)
            return kept

        self._moments, self._fitted = carried(self._moments, BORROWED), carried(self._fitted, BORROWED)
        self._fit, self._expected_error, self._power = map(carried, (self._fit, self._expected_error, self._power))
        self._depth, self._changes = carried(self._depth, 0), carried(self._changes, 0)
        for errors in (self._fit_error, self._hold_error):
            errors.mean, errors.weight = carried(errors.mean), carried(errors.weight, BORROWED)

    def _test_last_forecast(self) -> None:
        """Update the running errors, or start a user's history anew if its channel has jumped."""
        gram, lead = self._history.gram, self._lead
        power = np.where(self._power > 0, self._power, 1)
        hold_error = (gram[:, 0, 0] + gram[:, lead, lead] - 2 * gram[:, 0, lead]).real / power
        fit_error = self._residual(gram, self._fit) / power
        testable = self._depth > lead
        error = np.minimum(fit_error, hold_error)
        jumped = testable & (self._hold_error.weight >= FRAMES_TO_JUDGE) & (error > SUDDEN * self._expected_error)
        if jumped.any():
            self._depth[jumped] = 1
            self._changes[jumped] += 1
            self._forget(self._changes >= CHANGES_TO_FORGET)
            testable &= ~jumped
        full = self._depth == self._length
        self._changes[full] = 0
        self._hold_error.add(np.maximum(hold_error, LEAST_ERROR), testable)
        # One wild miss of a young fit must not keep it out of use for long.
        fit_error = np.clip(fit_error, LEAST_ERROR, 2 * self._hold_error.mean)
        self._fit_error.add(fit_error, full & self._trained())

    def _learn(self, users: Array) -> None:
        """Add the newest window to these users' moments. Each window counts alike, whatever its power."""
        decay = np.where(users, FORGETTING, 1)
        share = np.divide(1, self._power, out=np.zeros(len(users)), where=users)
        self._moments *= decay[:, None, None]
        self._moments += self._history.gram * share[:, None, None]
        self._fitted = decay * self._fitted + users

    def _trained(self) -> Array:
        """The users whose fit has twice as many equations as unknowns, or most of all that it can ever have."""
        return self._fitted >= min(2 * self._order / self._history.samples, 0.8 / (1 - FORGETTING))

    def _forecast(self) -> Forecast:
        self._refit()
        fit_error = self._fit_error.mean
        if not every(self._depth >= self._order):  # a shorter predictor does worse than the running error says
            fit_error = np.maximum(fit_error, self._residual(self._moments, self._fit) / np.maximum(self._fitted, 0.1))
        # The running errors scatter, and a fit that only seems better by that much adds its own noise.
        scatter = (self._history.samples * np.maximum(self._fit_error.weight, 1)) ** -0.5
        is_better = fit_error * (1 + scatter) < self._hold_error.mean
        uses_fit = (self._fit_error.weight > 0) & is_better & (self._depth > 0)
        coefficients = np.where(uses_fit[:, None], self._fit, np.eye(1, self._order))
        error = np.where(uses_fit, fit_error, self._hold_error.mean)
        self._expected_error = error
        # Errors are measured against estimates, so they include the noise of one, which the air does not have.
        own_error = np.maximum(error - self._noise, LEAST_ERROR_SHARE * error)
        # But noise that does not change from frame to frame shows in no error, and stays in the forecast.
        own_error = np.maximum(own_error, self._noise - self._hold_error.mean / 2)
        variance = own_error * self._power / self._history.samples
        return Forecast(self._history.combine(coefficients), variance, uses_fit)

    def _refit(self) -> None:
        settled = every((self._depth == self._length) & (self._fitted > SETTLED_FIT))
        if settled and self._fit_serves:
            self._fit_serves -= 1
        else:
            self._fit, self._fit_serves = self._solve(), REFIT_FRAMES - 1 if settled else 0

    def _solve(self) -> Array:
        """The least-squares coefficients (users, order), on those lags that each user's history has."""
        system = self._moments[:, self._lead :, self._lead :].copy()
        target = self._moments[:, self._lead :, 0]
        if not every(self._depth >= self._order):
            usable = np.arange(self._order) < self._depth[:, None]
            system *= usable[:, :, None] & usable[:, None, :]
            target = np.where(usable, target, 0)
        diagonal(system)[:] += (RIDGE * self._order * np.maximum(self._fitted, 1))[:, None]
        return np.linalg.solve(system, target[..., None])[..., 0]

    def _residual(self, gram: Array, coefficients: Array) -> Array:
        """‖h[lag 0] − Σ_j a_j·h[lag lead + j]‖² for each user, from the correlations of the lags."""
        lead = self._lead
        explained = 2 * gram[:, lead:, 0] - (gram[:, lead:, lead:] @ coefficients[..., None])[..., 0]
        return (gram[:, 0, 0] - np.vecdot(coefficients, explained)).real

    def _forget(self, users: Array) -> None:
        self._moments[users], self._fitted[users], self._changes[users] = 0, 0, 0
        self._fit_error.forget(users)
        self._hold_error.forget(users)
