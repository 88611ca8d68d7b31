"""What `vhetnet agent` and `vhetnet agents` share: their flags, and what they print."""

import math
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from vhetnet.bs_agent.agent import Agent, AgentOptions
    from vhetnet.bs_agent.process import Outcome

OWNER, OUT = "What the owner decides", "Beams out"

ConnectOption = Annotated[str, typer.Option(metavar="ENDPOINT", help="The coordinator, such as tcp://127.0.0.1:5555.")]
WaitOption = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", min=0, help="How long to look for the coordinator (30); 0 is for ever."),
]
ShareChannelOption = Annotated[
    bool,
    typer.Option(
        "--share-channel", help="Allow methods that disclose the channel to the coordinator.", rich_help_panel=OWNER
    ),
]
NoEvaluationOption = Annotated[
    bool,
    typer.Option(
        "--no-evaluation", help="Withhold the amplitudes that the true SINR is computed from.", rich_help_panel=OWNER
    ),
]
AllowMethodOption = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-method",
        metavar="MODULE:NAME",
        help="Serve this method of your own, beside those installed and the scenario's. Repeatable.",
        rich_help_panel=OWNER,
    ),
]


def named_methods(own: str, allowed: Sequence[str] | None, home: Path | None) -> frozenset[str]:
    """Load the scenario's method and those of `--allow-method`, so that a mistake shows before the agent joins."""
    from vhetnet.common.methods.registry import find_method

    return frozenset(find_method(name.strip(), home).name for name in (own, *(allowed or ())))


def typed_name(word: str) -> str:
    """A station's name from the command line. Letters that the locale's encoding lacks are read as UTF-8."""
    return word.encode(errors="surrogateescape").decode(errors="replace")


def wait_seconds(flag: float | None) -> float | None:
    return math.inf if flag == 0 else flag


def host(names: Sequence[str], options: "AgentOptions", connect: str, keys: Path | None) -> None:
    """Run these stations' agents until all have ended, and exit with the highest of their codes."""
    from vhetnet.bs_agent.agent import Agent
    from vhetnet.bs_agent.process import Host
    from vhetnet.common.system.process import GroupedNotices, throttled, to_stderr
    from vhetnet.common.system.service import Service
    from vhetnet.common.wire.keys import agent_keys, exposed_key
    from vhetnet.common.wire.link import checked_endpoint

    endpoint = checked_endpoint(connect, keys is not None or options.insecure)
    say = throttled(to_stderr)
    news, errors, results = (GroupedNotices(each, len(names)) for each in (say, _print_error, _print_result))
    agents = []
    for name in names:
        notice = partial(news.add, name)
        agents.append(Agent(name, options, None if keys is None else agent_keys(keys, name), notice, notice))
        if keys is not None and (warning := exposed_key(keys, name)) is not None:
            say(warning)

    def on_end(agent: "Agent", outcome: "Outcome") -> None:
        if isinstance(outcome, Exception):
            errors.add(agent.name, str(outcome))
            return
        text, folder = f"the run has ended as {outcome.status}", agent.beams_folder
        if folder is not None:
            text += f"; the beams are in {folder if len(names) == 1 else folder.parent}"
        results.add(agent.name, f"{agent.name}: {text}" if len(names) == 1 else text)

    def before_exit() -> None:
        for each in (news, results, errors):
            each.flush()

    sys.exit(Host(agents, lambda: endpoint, on_end, before_exit, Service()).run())


def _print_result(text: str) -> None:
    print(text, flush=True)


def _print_error(text: str) -> None:
    from vhetnet.common.system.process import to_stderr

    to_stderr(f"error: {text}")
