"""What plan.json holds. The docstring under a field is its entry in docs/reference.md."""

from typing import TypedDict

from vhetnet.planning.outcomes import Verdict


class FiguresRecord(TypedDict):
    """Over all users of all drops; or the paired differences of these."""

    served_share: float | None
    """The share of the users who get `target_mbps`."""
    served_interval_share: list[float] | None
    """Its 95% interval; `null` with too few drops."""
    median_mbps: float | None
    """The median rate over all users of all drops."""
    median_interval_mbps: list[float] | None
    """Its 95% interval."""
    p5_mbps: float | None
    """The rate that 95% of those users exceed."""
    p5_interval_mbps: list[float] | None
    """Its 95% interval."""


class WayRecord(FiguresRecord):
    losing_share: float | None
    """The share of the users who lose over a fifth of the rate that they have in the case `today`."""
    uplink_share: float | None
    """The share of the users whose uplink reaches a station."""


class EffectRecord(FiguresRecord):
    verdict: Verdict
    """The verdict on this change."""
    losing_share: float | None
    """The share of the users who lose over a fifth of their rate by it."""


class PlatformRecord(FiguresRecord):
    antennas: tuple[int, int]
    """The array's columns and rows."""
    size_m: tuple[float, float]
    """The array's width and height."""
    budget_w: float
    """The power budget, summed over the HAPS if there are several."""
    used_w: float | None
    """The power that is sent, as a mean over the drops."""
    feeder_mbps: float | None
    """The users' data that the feeder link carries."""


class AlternativeRecord(FiguresRecord):
    case: str
    """Its name in words."""
    drops: int
    """The drops on which it was solved."""
    difference: FiguresRecord
    """Its paired gain over the case `coordinated`."""


class PlanRecord(TypedDict):
    format_version: int
    """The version of the format."""
    vhetnet: str
    """The release that wrote it."""
    answer: str
    """The answer in words."""
    warnings: list[str]
    """What may overturn the answer."""
    method: str
    """The method by which the stations coordinate."""
    users: int
    """The users of one drop."""
    drops: int
    """How often the users were drawn."""
    target_mbps: float
    """The rate at which a user counts as served."""
    environment: str
    """The channel model of the macro stations."""
    carrier_ghz: float
    """The carrier frequency."""
    added_spectrum_mhz: float | None
    """The further band that the case `haps_own_band` needs."""
    cases: dict[str, WayRecord]
    """The figures of `today`, `haps_uncoordinated`, `haps_own_band`, `coordinated` and `haps_coordinated`."""
    groups: dict[str, dict[str, WayRecord]]
    """The same cases for some of the users: `near_dead_sites`, `near_outlying_sites`, `hot_spot_1` and so on."""
    effects: dict[str, EffectRecord]
    """The paired gain from each change. `haps_uncoordinated`, `haps_own_band` and `coordination` are against `today`,
    and `haps_coordinated` is against `coordinated`."""
    platforms: dict[str, PlatformRecord]
    """The HAPS of each case that has one."""
    verdict: Verdict
    """The verdict on adding the HAPS to the coordinated network."""
    with_haps: FiguresRecord
    """The figures of `haps_coordinated`."""
    without_haps: FiguresRecord
    """The figures of `coordinated`."""
    difference: FiguresRecord
    """Their paired difference."""
    haps_arrays: list[AlternativeRecord]
    """Each array that was tried on the HAPS."""
    coordination: list[AlternativeRecord]
    """Each design that was tried without the HAPS."""
