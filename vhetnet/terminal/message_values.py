"""What a logged message held: each field of its definition, under the paper's symbol where it has one."""

import base64
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.wire.codec import decode
from vhetnet.common.wire.messages import ACTIVE, GROW, KEEP, OUTER
from vhetnet.coordinator.records.logs import Line

SYMBOLS: dict[str, dict[str, str]] = {
    "achieved": {"signal": "s\u0304", "leakage": "I\u0304"},
    "proposed": {"signal": "s", "leakage": "I"},
    "achieved_change": {"signal_change": "Δk(s\u0304)", "leakage_change": "Δk(I\u0304)"},
    "proposed_change": {"signal_change": "Δk(s)", "leakage_change": "Δk(I)"},
    "anchor": {"total_signal": "S", "interference": "β", "elasticity": "e"},
    "interference": {"interference": "β"},
    "prices": {"signal_price": "c", "leakage_price": "μ"},
    "far_price": {"far_price": "φ"},
    "matrix": {"matrix": "G"},
    "beams": {"beams": "V"},
    "offsets": {"offsets": "C"},
    "amplitudes": {"amplitudes": "GᴴV"},
}
"""By the name of a field: the name and the symbol of each of its rows. Any other field goes under its own name."""
UNITS = "Values are in units where the noise and a station's budget are 1: G = H·√(P/σ²) and V = W/√P."
STEPS = "Δk is not a value: under `quantize`, it is how many steps of its grid that value has moved."
FLAGS = (
    f"flags is a sum, for each subcarrier that is solved: {ACTIVE} it is still active, {KEEP} its last beams are the "
    f"best so far,\n{OUTER} an outer iteration starts, {GROW} the penalty grows."
)


class Quantity(NamedTuple):
    name: str
    symbol: str
    value: Any
    """An array, whose first axis is the subcarrier and whose last is the user; or a number, a text or bytes."""

    @property
    def legend(self) -> str | None:
        """How to read it, if it is no plain value."""
        return STEPS if self.symbol.startswith("Δk") else FLAGS if self.name == "flags" else None


def quantities(line: Line) -> list[Quantity]:
    """There are none in a line that has no payload, such as a handshake."""
    if "payload" not in line:
        return []
    try:
        message, _ = decode(base64.b64decode(line["payload"]), line["direction"])
    except (ProtocolError, ValueError) as error:
        return [Quantity("unreadable", "", str(error))]
    return [each for field, value in vars(message).items() for each in _of_field(field, value)]


def _of_field(field: str, value: Any) -> Iterator[Quantity]:
    rows = SYMBOLS.get(field, {}) if isinstance(value, np.ndarray) else {}
    if isinstance(value, list) and all(isinstance(pair, tuple) for pair in value):  # an own method's named arrays
        yield from (Quantity(name, "", array) for name, array in value)
    elif len(rows) == 1:
        yield Quantity(*next(iter(rows.items())), value)
    elif rows and value.shape[-2:-1] == (len(rows),):
        yield from (Quantity(name, symbol, value[..., row, :]) for row, (name, symbol) in enumerate(rows.items()))
    elif isinstance(value, bytes):
        if value:
            yield Quantity(field, "", np.frombuffer(value, np.uint8) if field == "flags" else value.hex())
    elif value is not None:
        yield Quantity(field, "", value)
