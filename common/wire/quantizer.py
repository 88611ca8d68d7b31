"""Rounding on the wire. The coordinator names one quantizer in `welcome`, and both ends round with it.

The sender rounds an array before it goes into a message, and then goes on with the rounded values itself. So the two
ends stay in the same state, and a solve in memory gives what a live run gives.

To add a quantizer, extend `Quantizer` in a file of its own, and give it a line in `QUANTIZERS`. If its values have a
shorter form than an array of floats, it returns them in one of the codes of `coded_array`.
"""

from functools import cache
from pkgutil import resolve_name
from typing import Annotated, Protocol

import numpy as np
from pydantic import AfterValidator, Field

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, suggest

QUANTIZERS = {
    "float64": "vhetnet.common.wire.quantizer:Quantizer",
    "float32": "vhetnet.common.wire.quantizer:SinglePrecision",
}
"""The class of each name. It is loaded when a run needs it."""
LEAST_BITS, USUAL_BITS, MOST_BITS = 6, 8, 12
QuantizeBits = Annotated[int, Field(ge=LEAST_BITS, le=MOST_BITS)]
FEW_BITS = {f"bits-{bits}": "vhetnet.common.wire.coded_quantizer:FewBits" for bits in range(LEAST_BITS, MOST_BITS + 1)}
"""Those that `quantize = true` chooses from. They serve only some methods, so the key `quantizer` cannot name them."""


class Quantizer:
    """It rounds nothing. A subclass overrides `rounded` for all arrays, or the method for one quantity alone."""

    coarse = False
    """Whether it can keep prices from settling within a method's tolerance."""
    bits: int | None = None
    """`quantize_bits`, under `quantize`. The methods then use their messages for few bits."""
    column_error = 0.0
    """The NMSE of `columns`, if a design has to allow for it."""

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def lossless(self) -> bool:
        return type(self) is Quantizer

    def rounded(self, values: Array) -> Array:
        """Return real or complex values as they will arrive. Rounding them again must change nothing."""
        return values

    def prices(self, prices: Array) -> Array:
        """Round c and μ, (lanes, 2, users), entry by entry. They must stay positive."""
        return self.rounded(prices)

    def achieved(self, achieved: Array) -> Array:
        """Round a station's s and I, (lanes, 2, users). The leakage must not become negative."""
        return self.rounded(achieved)

    def totals(self, totals: Array) -> Array:
        """Round the S, β and e from which `admm` takes its scales. Positive ones stay positive, and 0 stays 0."""
        return self.rounded(totals)

    def columns(self, matrices: Array) -> Array:
        """Round a channel, a factor or beams, (lanes, rows, users). Each column has its own scale."""
        return self.rounded(matrices)


class SinglePrecision(Quantizer):
    def rounded(self, values: Array) -> Array:
        return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32, copy=False)


def _known(name: str) -> str:
    if name not in QUANTIZERS:
        raise ValueError(f"there is no quantizer {name!r:.40}; {suggest(name[:40], QUANTIZERS)}")
    return name


QuantizerName = Annotated[str, AfterValidator(lambda name: _known(name.strip().lower()))]


class QuantizerChoice(Protocol):
    """A scenario, or the terms of a run."""

    @property
    def float32(self) -> bool: ...
    @property
    def quantizer_name(self) -> str | None: ...


def quantizer_of(choice: QuantizerChoice) -> Quantizer:
    """Return the quantizer of a run. An agent that does not have it gets an `InputError`."""
    name = choice.quantizer_name or ("float32" if choice.float32 else "float64")
    if (path := QUANTIZERS.get(name) or FEW_BITS.get(name)) is None:
        raise InputError(f"the run rounds with the quantizer {name!r:.40}; install the same vhetnet release here")
    return _loaded(name, path)


@cache
def _loaded(name: str, path: str) -> Quantizer:
    quantizer: Quantizer = resolve_name(path)(name)
    return quantizer
