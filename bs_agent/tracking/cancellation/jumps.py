"""The jumps in phase and gain of a station's estimates, added up, so that its cancellation targets can follow them."""

import numpy as np

from vhetnet.bs_agent.tracking.predictor import Predictor
from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.joint_tuning import TUNING


class JumpMemory:
    """Targets hold for the phases that the estimates had in the frame of their forecast.

    So a station takes each phase jump since then out of the channel, and rotates the beams by it. A jump of the gain is
    removed, and never put back.
    """

    def __init__(self) -> None:
        self.phase: Array | None = None
        """(lanes, users), of magnitude 1. It is None until some user's estimates have jumped."""
        self.gain: Array | float = 1.0
        """(users,): how far the newest estimate lies above the level of those before it."""
        self.gain_error = 0.0
        self.jumping: Array | None = None
        """A mask of the users whose estimates the predictor aligns now, if there are any."""
        self._last: tuple[Array, Array] | None = None  # the predictor's phase and gain, and whom it had aligned
        self._excess: Array | float = 0.0  # ln(gain)

    def follow(self, predictor: Predictor, aligned: Array) -> None:
        last, self.jumping = self._last, aligned if aligned.any() else None
        self._last = None if self.jumping is None else (predictor.jump(), aligned)
        if last is None or self._last is None:
            self.gain, self._excess, self.gain_error = 1.0, 0.0, 0.0
            return
        jump = np.where(aligned & last[1], self._last[0] / last[0], 1)
        phase = jump if self.phase is None else self.phase * jump
        self.phase = phase / np.abs(phase)
        excess = self._excess + np.log(np.abs(jump[0]))
        move = np.clip(TUNING.level_share * excess, -TUNING.level_slew, TUNING.level_slew)
        self._excess = excess - move
        self.gain = np.exp(self._excess)
        self.gain_error += (TUNING.level_memory * float(np.mean(move**2)) - self.gain_error) / TUNING.level_frames
