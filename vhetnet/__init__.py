"""Downlink beams for macro stations and a HAPS. The names below are the whole public Python interface."""

from typing import TYPE_CHECKING

__version__ = "0.4.0"
__all__ = [
    "Admm",
    "ChannelModel",
    "Consensus",
    "Evaluation",
    "Geometry",
    "InputError",
    "InputWarning",
    "Method",
    "Network",
    "Price",
    "PriceRule",
    "RadioLinks",
    "Release",
    "Result",
    "Rounds",
    "Run",
    "StartingPoint",
    "StationSide",
    "StationSteps",
    "Step",
    "Totals",
    "Tracker",
    "VhetnetError",
    "bound",
    "draw_network",
    "evaluate",
    "load_run",
    "read_channel",
    "register_channel_model",
    "register_method",
    "solve",
    "sweep",
]

if TYPE_CHECKING:  # a checker sees no `__getattr__`, so it reports a mistyped name
    from vhetnet.api.bounding import bound
    from vhetnet.api.channels import read_channel
    from vhetnet.api.evaluation import Evaluation, evaluate
    from vhetnet.api.runs import Run, load_run
    from vhetnet.api.solving import Result, draw_network, solve
    from vhetnet.api.studies import sweep
    from vhetnet.api.tracker import Step, Tracker
    from vhetnet.bs_agent.channel_models.base import ChannelModel, register_channel_model
    from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
    from vhetnet.bs_agent.local.release import Release
    from vhetnet.common.basics.errors import InputError, InputWarning, VhetnetError
    from vhetnet.common.maths.consensus import Consensus, StartingPoint
    from vhetnet.common.methods.base import Method, Network, Rounds, StationSide
    from vhetnet.common.methods.extending import Admm, Price
    from vhetnet.common.methods.registry import register_method
    from vhetnet.common.methods.steps import PriceRule, StationSteps, Totals
else:
    _MODULES = {
        "api.bounding": ("bound",),
        "api.channels": ("read_channel",),
        "api.evaluation": ("Evaluation", "evaluate"),
        "api.runs": ("Run", "load_run"),
        "api.solving": ("Result", "draw_network", "solve"),
        "api.studies": ("sweep",),
        "api.tracker": ("Step", "Tracker"),
        "bs_agent.channel_models.base": ("ChannelModel", "register_channel_model"),
        "bs_agent.channel_models.links": ("Geometry", "RadioLinks"),
        "bs_agent.local.release": ("Release",),
        "common.basics.errors": ("InputError", "InputWarning", "VhetnetError"),
        "common.methods.base": ("Method", "Network", "Rounds", "StationSide"),
        "common.maths.consensus": ("Consensus", "StartingPoint"),
        "common.methods.extending": ("Admm", "Price"),
        "common.methods.steps": ("PriceRule", "StationSteps", "Totals"),
        "common.methods.registry": ("register_method",),
    }

    def __getattr__(name: str) -> object:
        """Load on first use, so that the command line can set the BLAS threads before NumPy starts."""
        from importlib import import_module

        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"vhetnet.{module}"), name)
        raise AttributeError(f"module 'vhetnet' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
