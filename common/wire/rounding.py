"""Which rounding a run has. This is the one place that turns a scenario's keys into a quantizer and its steps.

| Keys | Choose |
| --- | --- |
| `float32`, or `quantizer` by name | A quantizer for the usual messages |
| `quantize`, with `quantize_bits` | The quantizer bits-n, under which each method uses its messages for few bits |
| `joint.coarseness` | The steps of `joint-track`, whose factors and targets are always rounded |
"""

from typing import NamedTuple, Protocol

from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.wire.quantizer import USUAL_BITS


class RoundingKeys(Protocol):
    @property
    def float32(self) -> bool: ...
    @property
    def quantizer(self) -> str | None: ...
    @property
    def quantize(self) -> bool: ...
    @property
    def quantize_bits(self) -> int: ...


def named_quantizer(keys: RoundingKeys) -> str | None:
    """The name that `welcome` gives; None leaves the choice to `float32`. Keys that disagree raise a `ValueError`."""
    if keys.float32 and keys.quantizer not in (None, "float32"):
        raise ValueError(f'`float32` and `quantizer = "{keys.quantizer}"` both choose the rounding; drop one')
    if keys.quantize and (keys.float32 or keys.quantizer):
        other = "float32" if keys.float32 else "quantizer"
        raise ValueError(f"`quantize` and `{other}` both choose the rounding; drop one")
    return f"bits-{keys.quantize_bits}" if keys.quantize else keys.quantizer


class TargetSteps(NamedTuple):
    """How coarsely a factor and targets are rounded. `round_factor` and `round_targets` say in what units."""

    factor: float
    targets: float


USUAL_STEPS = TargetSteps(factor=0.04, targets=0.0125)
"""At 8 bits. Each further bit halves them."""
USUAL_ENTRIES = 5 * 16 * 16


def steps_of_a_solve(bits: int, users: int, stations: int) -> TargetSteps:
    """Each entry loses about as much PF, so a network with more entries than the paper's gets finer steps."""
    entries = max(1, stations * users * users / USUAL_ENTRIES)
    return TargetSteps(*(step * 2.0 ** (USUAL_BITS - bits) / entries**0.5 for step in USUAL_STEPS))


def steps_of_tracking(coarseness: float) -> TargetSteps:
    return TargetSteps(TUNING.factor_step * coarseness, TUNING.target_step * coarseness)
