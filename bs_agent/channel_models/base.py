"""The interface of a channel model, and how a station finds the one that its scenario names."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import ClassVar, Literal

import numpy as np

from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.settings.model import CHANNEL_MODELS, ModelSettings, class_path
from vhetnet.common.system.plugins import load_object

Option = bool | int | float | str


class ChannelModel(ABC):
    """The links from one station to its users, in one drawn network.

    A model is made anew for each station and seed, and sees no other station. It makes its random draws from `links`,
    and never in `channel`, so that the channel depends on the seed and the time alone.
    """

    options: ClassVar[Mapping[str, Option]] = {}
    """The names and defaults of the keys that the model reads from `[model.options]`, as `links.options`."""
    loss_exponent: ClassVar[float] = 2
    """Far from the station, the mean gain falls with this power of the distance, or faster."""
    has_one_direction: ClassVar[bool] = False
    """Whether each link is one beam with a fading gain on it, which `pilots.known_directions` then makes use of."""
    convention: ClassVar[Literal["hermitian", "hx"]] = "hermitian"
    """Of what `channel` returns: a user receives hᴴw, or with "hx" h·w, which is how rays and delays are written."""

    def __init__(self, links: RadioLinks) -> None:
        self.links = links

    @abstractmethod
    def channel(self, now: Geometry) -> Array:
        """H at one instant, in the shape `links.shape`, with path loss, in the model's `convention`."""

    def mean_gain_db(self, now: Geometry) -> Array:
        """Each link's mean gain, to within a constant. The `heard_users` are drawn by it.

        The station then makes the model a second time, for those users alone. So a model that is meant for large
        networks draws only its large-scale parameters in `__init__`, and its fading at the first call of `channel`.
        """
        return -10 * self.loss_exponent * np.log10(now.distance_m)

    @classmethod
    def is_conjugated(cls, settings: ModelSettings) -> bool:
        """Whether the station must conjugate what `channel` returns, so that a user receives hᴴw."""
        return cls.convention == "hx"


_built_in = cache(resolve_name)
_registered: dict[str, type[ChannelModel]] = {}


def register_channel_model(model: type[ChannelModel]) -> str:
    """Make a class that this process has defined known, in place of any older one of its name; return that name."""
    name = f"{getattr(model, '__module__', '')}:{getattr(model, '__name__', type(model).__name__)}"
    _registered[name] = _checked(name, model)
    return name


def registered_channel_models() -> Mapping[str, type[ChannelModel]]:
    """By name. Another process may be unable to import these, as when a notebook has defined them."""
    return _registered


def find_channel_model(settings: ModelSettings, key: str, folder: Path | None = None) -> type[ChannelModel]:
    """The class that `terrestrial` or `aerial` names. `folder` is the scenario's, where its module may lie."""
    name = getattr(settings, key)
    if name in CHANNEL_MODELS[key]:
        return _built_in(CHANNEL_MODELS[key][name])
    if name in _registered:
        return _registered[name]
    return _checked(name, load_object(class_path(key, name), folder, f"the channel model {name}"))


def checked_options(settings: ModelSettings, folder: Path | None = None) -> dict[str, Option]:
    """`[model.options]`, which the terrestrial and the aerial model share, if one of the two knows each key."""
    if settings.options:
        models = [find_channel_model(settings, key, folder) for key in CHANNEL_MODELS]
        defaults = {key: value for model in models for key, value in model.options.items()}
        for key, value in settings.options.items():
            if key not in defaults:
                advice = suggest(key, defaults) if defaults else "only a model of your own has options"
                raise InputError(f"the channel models have no option '{key}'; {advice}")
            if type(value) is not type(defaults[key]) and (type(value), type(defaults[key])) != (int, float):
                raise InputError(f"model.options.{key} takes a value like {defaults[key]!r}, not {value!r}")
    return settings.options


def _checked(name: str, found: object) -> type[ChannelModel]:
    if not (isinstance(found, type) and issubclass(found, ChannelModel)):
        raise InputError(f"{name} is not a channel model; write it as a class that extends vhetnet.ChannelModel")
    if found.__abstractmethods__:
        raise InputError(f"the channel model {name} has no channel; give it a method `channel(self, now)`")
    if found.convention not in ("hermitian", "hx"):
        raise InputError(f'the channel model {name} has the convention {found.convention!r}; give "hermitian" or "hx"')
    return found
