"""The address of a ZeroMQ feed to or from the radio: an endpoint and its options, as in a URL."""

from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from vhetnet.common.basics.errors import InputError, suggest

SCHEMES = ("tcp://", "ipc://")
YES, NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
BEAM_AXES = ("antenna", "user", "subcarrier")


class EstimateAddress(NamedTuple):
    """Where channel estimates come from. The defaults suit GNU Radio's ZMQ PUB Sink."""

    endpoint: str
    """`tcp://HOST:PORT` or `ipc://PATH`."""
    socket: str = "sub"
    """The agent's end: `sub`, `pull` or `req`."""
    bind: bool = False
    """Whether the agent listens. GNU Radio's sinks listen, so by default it connects."""
    key: str = ""
    """A `sub` socket takes only the messages that have this first part."""


class BeamAddress(NamedTuple):
    """Where beams go. The defaults suit GNU Radio's ZMQ SUB Source."""

    endpoint: str
    """`tcp://HOST:PORT` or `ipc://PATH`."""
    socket: str = "pub"
    """The agent's end: `pub`, `push` or `rep`."""
    bind: bool = True
    """Whether the agent listens. GNU Radio's sources connect, so by default it does."""
    key: str = ""
    """A `pub` socket sends this as the first part of each message."""
    tags: bool = False
    """Start each message with GNU Radio's tag header, which holds `epoch`, `stale` and `frame`."""
    stale: str = "zeros"
    """When the beams go stale, send `zeros`, or `keep` the last beams."""
    axes: tuple[str, ...] = BEAM_AXES
    """The order of the beams' axes. The last one varies fastest."""
    format: str = "complex64"
    """`complex64`, or `int16` for I and Q as 16-bit integers."""


def is_feed(text: str) -> bool:
    return text.lower().startswith(SCHEMES)


def estimate_address(text: str) -> EstimateAddress:
    """Read an address such as tcp://127.0.0.1:6001?socket=pull&bind=true."""
    endpoint, options = _split(text, EstimateAddress._fields[1:])
    socket = _choice(options, "socket", ("sub", "pull", "req"))
    return EstimateAddress(endpoint, socket, _switch(options, "bind", default=False), _key(options, socket))


def beam_address(text: str) -> BeamAddress:
    """Read an address such as tcp://127.0.0.1:6002?socket=push&tags=true."""
    endpoint, options = _split(text, BeamAddress._fields[1:])
    socket = _choice(options, "socket", ("pub", "push", "rep"))
    return BeamAddress(
        endpoint,
        socket,
        bind=_switch(options, "bind", default=True),
        key=_key(options, socket),
        tags=_switch(options, "tags", default=False),
        stale=_choice(options, "stale", ("zeros", "keep")),
        axes=_axes(options),
        format=_choice(options, "format", ("complex64", "int16")),
    )


def _split(text: str, known: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    endpoint, _, query = text.strip().partition("?")
    if not is_feed(endpoint) or endpoint.lower() in SCHEMES:
        raise InputError(f"'{text}' is not a feed; write tcp://HOST:PORT or ipc://PATH, such as tcp://127.0.0.1:6001")
    options: dict[str, str] = {}
    for option in filter(None, query.split("&")):
        name, equals, value = option.partition("=")
        name = name.strip().lower()
        if name not in known:
            raise InputError(f"'{text}' has the unknown option '{name}'; {suggest(name, known)}")
        if not equals or name in options:
            raise InputError(f"'{text}' must give '{name}' one value, as in ?{name}=VALUE")
        options[name] = value.strip()
    scheme, _, place = endpoint.strip().partition("://")
    return f"{scheme.lower()}://{place}", options


def _choice(options: dict[str, str], name: str, choices: tuple[str, ...]) -> str:
    """The first choice is the default."""
    value = options.get(name, choices[0]).lower()
    if value not in choices:
        whose = " (it names the agent's end, not the radio's)" if name == "socket" else ""
        raise InputError(f"this feed cannot have {name}={value}; choose from {', '.join(choices)}{whose}")
    return value


def _switch(options: dict[str, str], name: str, default: bool) -> bool:
    if name not in options:
        return default
    if options[name].lower() not in YES + NO:
        raise InputError(f"a feed cannot have {name}={options[name]}; give true or false")
    return options[name].lower() in YES


def _key(options: dict[str, str], socket: str) -> str:
    if "key" in options and socket not in ("pub", "sub"):
        raise InputError(f"a '{socket}' socket takes no key; leave out `key` or `socket`")
    return options.get("key", "")


def _axes(options: dict[str, str]) -> tuple[str, ...]:
    if "axes" not in options:
        return BEAM_AXES
    axes = tuple(word.strip().lower().removesuffix("s") for word in options["axes"].split(","))
    if "subcarrier" not in axes:
        axes = (*axes, "subcarrier")
    if sorted(axes) != sorted(BEAM_AXES):
        raise InputError(f"the beams cannot have axes={options['axes']}; put {','.join(BEAM_AXES)} in any order")
    return axes


def _checked_estimates(text: str) -> str:
    estimate_address(text)
    return text.strip()


def _checked_beams(text: str) -> str:
    beam_address(text)
    return text.strip()


EstimateFeed = Annotated[str, AfterValidator(_checked_estimates)]
BeamFeed = Annotated[str, AfterValidator(_checked_beams)]
