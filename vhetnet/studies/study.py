"""What a study is: a scenario, the cases that change it, and how many networks each case solves."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, NotRequired, Self, TypedDict

from vhetnet.bs_agent.channel_models.base import ChannelModel, find_channel_model, register_channel_model
from vhetnet.common.methods import find_method, register_method
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.built_in import TRACKING
from vhetnet.common.scenario import Scenario, build_scenario

FORMAT_VERSION = 1
BOUND = "(bound)"
"""What stands for the method in the key of a bound. No method can have this name."""
FIRST_PARTS = (
    "methods", "convergence", "users", "stations", "haps-antennas", "haps-power", "pf-vs-bytes", "phase-error",
    "csi-error",
)  # fmt: skip
"""The parts of a reproduction that does not list its own, as release 0.1.0 did not."""

StudyKind = Literal["sweep", "reproduce", "plan"]
Settings = dict[str, Any]
"""Scenario keys as the user gave them, dotted or in tables."""


class CaseRecord(TypedDict):
    method: str
    """Its method."""
    settings: Settings
    """Its own scenario keys, dotted."""
    every: int
    """It is solved on every this many networks."""
    detailed: bool
    """Whether its solves also store their rounds and each station's traffic."""
    phase_errors_deg: list[float]
    """The phase errors under which the same beams are also scored."""
    uplink: NotRequired[bool]
    """Whether its solves also store whose uplink fails."""


class StudyRecord(TypedDict):
    """A `Study`, as study.json holds it."""

    format_version: int
    """The version of the format, for the whole folder."""
    kind: StudyKind
    """The command that made the study."""
    document: Settings
    """The scenario's keys, as they were given."""
    cases: list[CaseRecord]
    """Each method under each combination of settings."""
    networks: int
    """The number of networks."""
    varied: list[str]
    """The keys that vary."""
    parts: NotRequired[list[str]]
    """The chosen parts of `reproduce`."""
    warnings: NotRequired[list[str]]
    """Keys with no effect, and doubts about the input."""
    question: NotRequired[Settings]
    """What a plan was asked, and what it read."""
    with_curves: NotRequired[bool]
    """Whether it was run with `--curves`."""
    with_bounds: NotRequired[bool]
    """Whether the study has `--bound`."""


class StudyFacts(TypedDict):
    """What study.json holds beside the `StudyRecord`."""

    vhetnet: str
    """The release that wrote it."""
    earlier_releases: list[str]
    """Other releases that have added solves."""
    fingerprint: str
    """A digest of the settings and inputs, which a resumed study must match."""
    # Releases up to 0.3.0 stored none of the next four.
    files: NotRequired[list[str]]
    """The digests of its channel and calibration files."""
    lists: NotRequired[list[str]]
    """The digests of its lists of sites and users."""
    code: NotRequired[dict[str, str]]
    """The digests of your own methods and channel models."""
    corrections: NotRequired[list[str]]
    """The corrections of earlier releases' results that every stored solve has."""
    settings: Settings
    """The first case's scenario, with all its defaults."""


def spelled(value: Any) -> str:
    """A setting's value as it is typed on the command line."""
    if value is None:
        return "none"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value)


def settings_text(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={spelled(value)}" for key, value in settings.items())


def origin(settings: Mapping[str, Any]) -> str:
    """How an error names the scenario under these settings."""
    return f"with {settings_text(settings)}" if settings else "scenario"


class OwnMethods(NamedTuple):
    """How a worker comes by the user's own methods and channel models."""

    home: str | None = None
    """The scenario's folder, where their modules may lie."""
    classes: tuple[type[Method], ...] = ()
    """Those given as classes. They travel with each task, since a worker cannot import from a notebook."""
    channel_models: tuple[type[ChannelModel], ...] = ()
    """Likewise."""
    code: tuple[tuple[str, str], ...] = ()
    """The digests that the study has stored of all that code, which a worker's copy must have too."""

    def find_channel_models(self, scenario: Scenario) -> list[type[ChannelModel]]:
        """Load those of the scenario's that are not built in."""
        for model in self.channel_models:
            register_channel_model(model)
        home = None if self.home is None else Path(self.home)
        return [find_channel_model(scenario.model, key, home) for key in scenario.model.own_models()]

    def find(self, name: str) -> Method:
        for method in self.classes:
            register_method(method)
        return find_method(name, None if self.home is None else Path(self.home))


@dataclass(frozen=True)
class Case:
    """One method under one set of dotted scenario keys."""

    method: str
    settings: Settings = field(default_factory=dict)
    every: int = 1
    """Solve only networks 0, every, 2·every, ..."""
    detailed: bool = False
    """Also store the rounds, the traffic by station and each user's surrogate SE."""
    phase_errors_deg: tuple[float, ...] = ()
    """Also score the same beams under each of these phase errors."""
    uplink: bool = False
    """Also store whose uplink reaches no station."""
    is_bound: bool = False
    """Solve nothing, but find the bound on the PF of the network that this method would get."""

    @cached_property
    def key(self) -> str:
        """Its name in the stored results, such as `price users=8`."""
        return f"{BOUND if self.is_bound else self.method} {settings_text(dict(sorted(self.settings.items())))}".strip()

    @property
    def tracks(self) -> bool:
        return self.method in TRACKING

    def value_of(self, key: str) -> str:
        """Of a key of its settings, or of "method", as it is typed."""
        return self.method if key == "method" else spelled(self.settings.get(key, ""))

    def scenario(self, document: Mapping[str, Any]) -> Scenario:
        return build_scenario(document, self.settings | {"method": self.method}, origin(self.settings))

    def record(self) -> CaseRecord:
        record = CaseRecord(
            method=self.method,
            settings=self.settings,
            every=self.every,
            detailed=self.detailed,
            phase_errors_deg=list(self.phase_errors_deg),
        )
        if self.uplink:
            record["uplink"] = True
        return record


class Contrast(NamedTuple):
    """Two cases that differ in one thing alone."""

    case: Case
    reference: Case
    key: str
    """The varied key in which they differ, or "method"."""


@dataclass(frozen=True)
class Study:
    """Network n is drawn from the scenario's seed + n, and is snapshot n of any channel file."""

    kind: StudyKind
    document: Settings
    cases: tuple[Case, ...]
    networks: int
    varied: tuple[str, ...] = ()
    """The keys of a sweep, in the order given."""
    parts: tuple[str, ...] = ()
    """Those of a reproduction."""
    warnings: tuple[str, ...] = ()
    """Doubts about its input, which its page repeats."""
    own_methods: OwnMethods = field(default=OwnMethods(), compare=False)
    """Not stored: a study is read without its methods."""
    question: Settings = field(default_factory=dict)
    """What a plan was asked, and what it read. It decides no solve, so a resume may replace it."""
    with_bounds: bool = False
    """Whether it also finds each network's bound on the PF. A resume may add that."""
    with_curves: bool = False
    """Whether each solve also gets its `Curve`. A resume may add that."""

    def bound_of(self, case: Case) -> Case | None:
        """A method that tracks has none, as it is scored over many frames."""
        if not self.with_bounds or case.tracks:
            return None
        return Case(case.method, case.settings, case.every, is_bound=True)

    @cached_property
    def work(self) -> tuple[Case, ...]:
        """The cases, and then their bounds, which the methods share."""
        bounds = {bound.key: bound for bound in map(self.bound_of, self.cases) if bound is not None}
        return *self.cases, *bounds.values()

    def networks_of(self, case: Case) -> range:
        return range(0, self.networks, case.every)

    def cases_of(self, network: int) -> Iterator[Case]:
        return (case for case in self.work if network % case.every == 0)

    def contrasts(self) -> Iterator[Contrast]:
        """Each case against the first method, and against the first value of each varied key, with all else equal."""
        keys = "method", *self.varied
        for key in keys:
            firsts: dict[tuple[str, ...], Case] = {}
            for case in self.cases:
                first = firsts.setdefault(tuple(case.value_of(other) for other in keys if other != key), case)
                if first is not case:
                    yield Contrast(case, first, key)

    def record(self) -> StudyRecord:
        return StudyRecord(
            format_version=FORMAT_VERSION,
            kind=self.kind,
            document=self.document,
            cases=[case.record() for case in self.cases],
            networks=self.networks,
            varied=list(self.varied),
            parts=list(self.parts),
            warnings=list(self.warnings),
            question=self.question,
            with_bounds=self.with_bounds,
            with_curves=self.with_curves,
        )

    @classmethod
    def from_record(cls, record: StudyRecord) -> Self:
        cases = tuple(
            Case(
                case["method"],
                case["settings"],
                case["every"],
                case["detailed"],
                tuple(case["phase_errors_deg"]),
                case.get("uplink", False),
            )
            for case in record["cases"]
        )
        parts = record.get("parts", FIRST_PARTS if record["kind"] == "reproduce" else ())
        varied, warnings = tuple(record["varied"]), tuple(record.get("warnings", ()))
        kind, document, question = record["kind"], record["document"], record.get("question", {})
        study = cls(kind, document, cases, record["networks"], varied, tuple(parts), warnings, question=question)
        return replace(
            study, with_bounds=record.get("with_bounds", False), with_curves=record.get("with_curves", False)
        )
