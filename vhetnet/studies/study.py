"""What a study is: a scenario, the cases that change it, and how many networks each case solves."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

from vhetnet.common.scenario import Scenario, build_scenario

FORMAT_VERSION = 1


def spelled(value: Any) -> str:
    """A setting's value as it is typed on the command line."""
    if value is None:
        return "none"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value)


def settings_text(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={spelled(value)}" for key, value in settings.items())


@dataclass(frozen=True)
class Case:
    """One method under one set of dotted scenario keys."""

    method: str
    settings: dict[str, Any] = field(default_factory=dict)
    every: int = 1
    """Solve only networks 0, every, 2·every, ..."""
    detailed: bool = False
    """Also store the rounds, the traffic by station and each user's surrogate SE."""
    phase_errors_deg: tuple[float, ...] = ()
    """Also score the same beams under each of these phase errors."""

    @cached_property
    def key(self) -> str:
        """Its name in the stored results, such as `price users=8`."""
        return f"{self.method} {settings_text(dict(sorted(self.settings.items())))}".strip()

    def scenario(self, document: Mapping[str, Any]) -> Scenario:
        what = f"with {settings_text(self.settings)}" if self.settings else "scenario"
        return build_scenario(document, self.settings | {"method": self.method}, what)


@dataclass(frozen=True)
class Study:
    """Network n is drawn from the scenario's seed + n, and is snapshot n of any channel file."""

    kind: Literal["sweep", "reproduce"]
    document: dict[str, Any]
    cases: tuple[Case, ...]
    networks: int
    varied: tuple[str, ...] = ()
    """The keys of a sweep, in the order given."""

    def networks_of(self, case: Case) -> range:
        return range(0, self.networks, case.every)

    def cases_of(self, network: int) -> Iterator[Case]:
        return (case for case in self.cases if network % case.every == 0)

    def record(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        cases = (Case(**case | {"phase_errors_deg": tuple(case["phase_errors_deg"])}) for case in record["cases"])
        return cls(record["kind"], record["document"], tuple(cases), record["networks"], tuple(record["varied"]))
