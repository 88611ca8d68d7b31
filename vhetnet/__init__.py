"""Downlink beams for macro stations and a HAPS. The names below are the whole public Python interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vhetnet.api.solving import Result, draw_network, solve
    from vhetnet.bs_agent.station import Release
    from vhetnet.common.errors import InputError, VhetnetError

__version__ = "0.1.0"
__all__ = ["InputError", "Release", "Result", "VhetnetError", "draw_network", "solve"]
_HOMES = {
    "InputError": "vhetnet.common.errors",
    "VhetnetError": "vhetnet.common.errors",
    "Release": "vhetnet.bs_agent.station",
}


def __getattr__(name: str) -> Any:
    """Load on first use, so that the command line can set the BLAS threads before NumPy starts."""
    from importlib import import_module

    if name not in __all__:
        raise AttributeError(f"module 'vhetnet' has no attribute '{name}'")
    return getattr(import_module(_HOMES.get(name, "vhetnet.api.solving")), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
