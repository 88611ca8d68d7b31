"""Complex values from amplitudes and phases, whose units a file may leave unsaid."""

import numpy as np

from vhetnet.bs_agent.readers.names import Part
from vhetnet.common.errors import InputError

MAX_UNMARKED_PHASE = 4 * np.pi
"""Sums and differences of two wrapped phases in radians stay within this."""


def from_polar(
    amplitude: np.ndarray, phase: np.ndarray, parts: tuple[Part, Part], phase_unit: str | None, what: str
) -> np.ndarray:
    """amplitude·exp(j·phase), in the units that the names give, else linear and in `phase_unit`."""
    amplitude, phase = np.asarray(amplitude, float), np.asarray(phase, float)
    marked = parts[1].unit if parts[1].unit in ("deg", "rad") else None
    if marked and phase_unit and marked != phase_unit:
        raise InputError(f'{what} marks its phases as {marked}, but `phase_unit` is "{phase_unit}"; leave that out')
    unit = marked or phase_unit
    largest = np.abs(phase[np.isfinite(phase)]).max(initial=0)
    if unit is None and largest > MAX_UNMARKED_PHASE:
        raise InputError(
            f'{what} has phases up to {largest:g}, which may be degrees; set `phase_unit = "deg"`, '
            'or "rad" for unwrapped radians (--phase-unit)'
        )
    if parts[0].unit != "db" and (amplitude < 0).any():
        raise InputError(
            f"{what} has the negative amplitude {amplitude[amplitude < 0][0]:g}; "
            "if the amplitudes are in dB, add _dB to their names"
        )
    with np.errstate(all="ignore"):  # what is not finite is reported later, with its position
        linear = 10 ** (amplitude / 20) if parts[0].unit == "db" else amplitude
        return linear * np.exp(1j * (np.deg2rad(phase) if unit == "deg" else phase))
