"""Predicting a station's own channel, with no knowledge of the users' speed, the fading or the receiver.

A real receiver gives each estimate a new jump (see `history`), which a linear predictor would take for fading. So a
user whose estimates jump is predicted on aligned frames, and the newest frame's jump is put back on the forecast. The
phases between stations are then those of the newest estimates. Other users are not aligned, because that would also
remove the part of their fading that all antennas share.
"""

import math
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.tracking.fit import FIT, HOLD, LinearFit, Misses, RunningMeans, carried
from vhetnet.bs_agent.tracking.history import EstimateHistory
from vhetnet.bs_agent.tracking.timing import FrameClock
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import prediction as in_c

SMALLEST_JUMP = 1e-4
"""An error of this share of the channel's power, which is a phase of 0.6°, is no reason to align."""
LONE_ANTENNA_JUMP = 0.01
"""One antenna on one subcarrier shows nothing but its jump. This stands in for its error without the jump."""
CLEAR_JUMP = 2
"""A jump is clear if it is this many times too large to be chance."""
GAIN_JUMP, LEAST_GAIN_JUMP = 12, 0.3
"""A gain has jumped if its squared change is this many times that of fading, and this share of holding's error."""
ALIGNED_FRAMES = 200
"""A user stays aligned for this many frames after a clear jump, or after many doubtful ones."""
WATCH_INTERVAL = 4
"""While every user is aligned, the plain fit only watches for the jumps to end, and learns once in this many frames."""
TRIAL_FRAMES = 8
"""A fit needs about this many frames after its history has filled before its errors mean anything.
One doubtful jump aligns a user for as many."""


class Forecast(NamedTuple):
    channel: Array  # (subcarriers, antennas, users); complex64 where the estimates justify no more
    error: Array  # (users,): ε, the variance per antenna of the true channel about `channel`
    predicted: Array  # (users,): False where `channel` is just the latest estimate
    aligned: Array  # (users,): True where the estimates jump, so that `channel` has the latest one's jump


class JumpDetector:
    """Finds the users for whom much of the plain forecast's error is a jump.

    A phase that rotates smoothly, as on a line of sight, is no jump, since the plain fit predicts it. It looks like
    one until that fit is trained, so jumps that are detected early in a history expire soon.
    """

    def __init__(self, users: int, young_frames: int) -> None:
        self._young_frames = young_frames
        self._errors = RunningMeans(2, users)  # whole, and without the jump
        self.age = np.zeros(users, np.int64)
        """Frames since the user appeared, or the frames were interrupted."""
        self._frames_left = np.zeros(users, np.int64)

    @property
    def is_mature(self) -> Array:
        return self.age >= self._young_frames

    @property
    def is_sure(self) -> bool:
        """Whether every user will stay aligned for a good while yet."""
        return bool((self._frames_left > ALIGNED_FRAMES // 2).all())

    def jumping(self, fit: LinearFit, misses: Misses, tested: Array, interrupted: bool) -> Array:
        """Take in the plain fit's misses, which count for the `tested` users, and return whose estimates jump."""
        if kernel.compiled():
            frame = *misses, fit.depth, fit.in_use, tested, interrupted, self._young_frames, fit.freedom, fit.scatter
            return in_c.detect_jumps(frame, self._errors.mean, self._errors.weight, self.age, self._frames_left)
        self.age = (self.age + 1) * (fit.depth > 0) * (not interrupted)
        if (matured := self.age == self._young_frames).any():
            self._errors.forget(matured)
        whole = np.minimum(np.where(fit.in_use, misses.whole[FIT], misses.whole[HOLD]), 1)
        without_jump = np.minimum(misses.without_jump[HOLD], np.where(fit.in_use, misses.without_jump[FIT], 1))
        self._errors.add(tested, whole, without_jump if fit.freedom else np.full_like(whole, LONE_ANTENNA_JUMP))
        mean_whole, mean_without_jump = self._errors.mean
        excess = np.minimum(whole, mean_whole) / (fit.scatter * mean_without_jump + SMALLEST_JUMP)
        self._frames_left -= tested & (self._frames_left > 0)
        if (jumped := tested & (excess > 1)).any():
            earned = np.where(excess > CLEAR_JUMP, ALIGNED_FRAMES, self._frames_left + TRIAL_FRAMES)
            earned = np.minimum(earned, np.where(self.is_mature, ALIGNED_FRAMES, TRIAL_FRAMES))
            self._frames_left = np.maximum(self._frames_left, earned * jumped)
        return self._frames_left > 0

    def keep_users(self, columns: Array, known: Array) -> None:
        self._errors.keep_users(columns, known, 0)
        self.age, self._frames_left = carried(self.age, columns, known, 0), carried(self._frames_left, columns, known)


class Predictor:
    """Forecasts each user's channel `lead` frames ahead, from the last `order` frames.

    `shape` is that of a frame, and `noise` is the NMSE of the estimates, as a ratio. A forecast is of the estimates
    times `scale`.
    """

    def __init__(self, shape: tuple[int, ...], order: int, lead: int = 1, noise: float = 0, scale: float = 1) -> None:
        _, antennas, users = shape
        self._lead, self._clock = lead, FrameClock(order, lead)
        self._history = EstimateHistory(order + lead, shape, scale, noise)
        self._plain = LinearFit((self._history.sampled_subcarriers, antennas, users), order, lead, noise)
        self._aligned: LinearFit | None = None  # only while some user's estimates jump
        self._detector = JumpDetector(users, order + 2 * lead + TRIAL_FRAMES + 2 * order // self._plain.samples)
        self._jumping, self._frames = np.zeros(users, bool), 0
        self._plain_choice = self._plain.choose(self._clock)
        self._gain = RunningMeans(1, users, 0.98)  # the logarithm of holding's error over the forecast's

    @property
    def gain_db(self) -> float | None:
        """How far the error of the recent forecasts lay below that of holding the estimate, without the jumps.

        It is a mean over the users who are present, and None until one of them has had a forecast tested.
        """
        counted = (self._gain.weight > 0) & (self._plain.depth > 0)
        return float(self._gain.mean[0, counted].mean()) * 10 / math.log(10) if counted.any() else None

    def jump(self) -> Array:
        """(subcarriers, users): the factor that the last forecast has on top of the aligned channel; 1 if unaligned."""
        return np.where(self._jumping, self._history.jump(), 1)

    def step(self, estimate: Array, dropped: int = 0, time_s: float | None = None) -> Forecast:
        """Take in a frame that follows `dropped` lost ones and was measured at `time_s`, and look `lead` frames on."""
        clock, plain = self._clock, self._plain
        clock.advance(dropped, time_s)
        products = self._history.push(estimate)
        misses = plain.push(products, clock)
        tested = (plain.depth > self._lead) & clock.on_time
        was_jumping, self._jumping = self._jumping, self._detector.jumping(plain, misses, tested, clock.interrupted)
        gain = self._learn_aligned(products, misses) if self._jumping.any() else None
        if gain is None or not was_jumping.all():
            of_plain = misses.advantage() if plain.freedom else np.log(misses.whole[HOLD] / misses.whole[FIT])
            gain = of_plain * plain.in_use if gain is None else np.where(was_jumping, gain, of_plain * plain.in_use)
        if self._aligned is not None and not self._jumping.any():
            self._aligned = None
            self._history.stop_aligning()
        self._gain.add(tested & self._detector.is_mature, gain)
        self._frames += 1
        if self._frames % WATCH_INTERVAL == 0 or not (self._aligned and self._detector.is_sure):
            plain.learn(misses, clock)
            self._plain_choice = plain.choose(clock)
        return self._forecast(products)

    def newest(self) -> Array:
        """The newest estimate, in the units and the precision of a forecast."""
        return self._history.combine(np.ones((len(self._jumping), 1)), self._jumping)

    def ahead(self, lead: int, subcarriers: Array) -> Array:
        """A forecast of these subcarriers from the frames so far, for any `lead`. It has the newest frame's jump."""
        jumping = self._jumping
        if self._aligned is None or jumping.all():
            coefficients = (self._aligned or self._plain).ahead(lead, self._clock)
        else:
            coefficients = np.where(
                jumping[:, None], *(fit.ahead(lead, self._clock) for fit in (self._aligned, self._plain))
            )
        return self._history.combine(coefficients, jumping, subcarriers)

    def keep_users(self, columns: Array, known: Array) -> None:
        """Make user n the one that was `columns[n]` where `known[n]`, and a new one elsewhere."""
        for part in (self._history, self._plain, self._aligned, self._detector):
            if part is not None:
                part.keep_users(columns, known)
        self._plain_choice = self._plain.choose(self._clock)
        self._gain.keep_users(columns, known, 0)
        self._jumping = self._jumping[columns] & known

    def _learn_aligned(self, products: Array, plain_misses: Misses) -> Array:
        """Give the newest frame to the fit on aligned frames, and return what that fit's last forecast gained."""
        # Fading moves the amplitude about as far as it moves each other real number of the channel.
        share = max(GAIN_JUMP / max(self._plain.freedom, 1), LEAST_GAIN_JUMP)
        products = self._history.align(products, share * plain_misses.without_jump[HOLD])
        self._aligned = self._aligned or self._plain.for_aligned_frames()
        misses = self._aligned.push(products, self._clock)
        self._aligned.learn(misses, self._clock)
        return misses.advantage() * self._aligned.in_use

    def _forecast(self, products: Array) -> Forecast:
        plain, aligned, jumping = self._plain, self._aligned, self._jumping
        if aligned is None:
            coefficients, error = self._plain_choice
            error, in_use, serves = error * plain.power, plain.in_use, plain.serves
        else:
            coefficients, error = aligned.choose(self._clock)
            error, in_use, serves = error * np.add.reduce(products[:, 0].real), aligned.in_use, aligned.serves
            if not jumping.all():
                coefficients = np.where(jumping[:, None], coefficients, self._plain_choice[0])
                error = np.where(jumping, error, self._plain_choice[1] * plain.power)
                in_use, serves = np.where(jumping, in_use, plain.in_use), min(serves, plain.serves)
        return Forecast(self._history.forecast(coefficients, jumping, serves), error / plain.samples, in_use, jumping)
