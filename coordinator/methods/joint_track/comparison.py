"""Whether cancellation beats `track`, by what the stations expect of both on the same frames."""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.coordinator.methods.track_prices import SlowPrices


class Comparison:
    """It lasts as long as the same stations take part."""

    def __init__(self) -> None:
        self.gains = False
        self.is_coherent = True
        """Whether at least two stations agree well enough about the phases."""
        self.has_shared_layer = True
        """Whether any layer is sent by two of the stations. One that a station sends alone cannot be cancelled."""
        self.futile_reports = 0
        """The number of reports in a row, on settled prices, that have shown no gain."""
        self._reports, self._residual = 0, 0.0
        self._se: Array | None = None  # (2, price sets, layers): with cancellation, and under `track`

    @property
    def se_gain(self) -> Array | None:
        """(price sets, layers): the expected SE with cancellation, less that of `track`."""
        return None if self._se is None else self._se[0] - self._se[1]

    @property
    def is_restless(self) -> bool:
        """Whether the links' gains fade too fast for slow reports, as they do on a channel of few modes."""
        return self._residual > TUNING.restless_residual

    @property
    def why_no_gain(self) -> str:
        if not self.has_shared_layer:
            return "no two of the stations carry the same user"
        if not self.is_coherent:
            return "the stations disagree too much about the phases"
        if self.futile_reports:
            return "cancellation gains nothing over track on this channel; it is tried again now and then"
        return "cancellation is being evaluated, and is not yet known to gain"

    def take_residual(self, residual: float) -> None:
        self._residual += TUNING.restless_share * (residual - self._residual)

    def take_se(self, se: Array, prices: SlowPrices, split_share: float) -> None:
        """`se` is (2, price sets, layers), with cancellation at the joint `prices` and then under `track`."""
        self._reports += 1
        share = 0.5 if prices.settling else min(prices.frames / TUNING.compared_frames, 1)
        self._se = se if self._se is None else self._se + share * (se - self._se)
        doubt = TUNING.restless_margin if self.is_restless and not prices.settling else 0
        kept = max(1 - TUNING.split_loss * split_share - doubt, 0)
        needed = 1 + (TUNING.gain_to_go_on if self.gains else TUNING.gain_to_start)
        cancelled, tracked = (
            prices.objective.value(np.exp2(own * factor) - 1, prices.weights)[0]
            for own, factor in zip(self._se, (kept, needed), strict=True)
        )
        self.gains = bool(cancelled > tracked) and self._reports >= TUNING.least_compared and self.is_coherent
        self.futile_reports = 0 if self.gains or prices.settling else self.futile_reports + 1
