"""The keys that choose a design, and the tables of the methods that solve a channel that stands still."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from vhetnet.common.maths.stream_map import MAX_USER_ANTENNAS
from vhetnet.common.objectives import UTILITIES
from vhetnet.common.settings.table import Positive, Rounds, Table, Word, folded

Solver = Annotated[Literal["native", "ecos", "clarabel"], Word]
Fairness = Annotated[Literal["subcarrier", "band"], Word]
UserAntennas = Annotated[int, Field(ge=1, le=MAX_USER_ANTENNAS)]
CancelWithin = Literal["station", "site", "network"]
PowerLimit = Annotated[Literal["station", "antenna"], Word]
NEIGHBOURS_PENALTY_FACTOR = 5
"""Of 1, 2, 3, 5 and 10, this came closest to the optimum on urban grids of 9 to 49 stations."""
MOST_FIRST_PENALTY = 1e6


def _objective(name: str) -> str:
    if name not in UTILITIES:
        raise ValueError(f"there is no objective '{name:.40}'; use {' or '.join(map(repr, UTILITIES))}")
    return name


ObjectiveName = Annotated[str, AfterValidator(_objective), Word]


def _warmup(value: Any) -> Any:
    value = folded(value)
    if value != "auto" and not (type(value) is int and 0 <= value <= 100_000):
        raise ValueError(f'give "auto" or a number of rounds from 0 to 100000, not {value!r}')
    return value


class AdmmSettings(Table):
    """`[admm]`. Tolerances apply to scaled variables, as RMS over users at the worst station."""

    penalty: float = Field(10, ge=1e-3, le=MOST_FIRST_PENALTY)
    delta: float = Field(2, ge=0.01, le=100)
    omega: float = Field(0.5, ge=0, lt=1)
    growth: float = Field(1.5, gt=1, le=10)
    inner_tolerance: Positive = 0.2
    inner_rounds: Rounds = 8
    outer_tolerance: Positive = 1e-2
    objective_tolerance: Positive = 1e-4
    max_rounds: Rounds = 600
    warmup_rounds: Annotated[Literal["auto"] | int, BeforeValidator(_warmup)] = "auto"

    def first_penalty(self, stations: int, neighbours_only: bool = False) -> float:
        """ρ_o of the first outer iteration. It is `penalty` itself for up to 20 stations that serve every user.

        Every station's leakage may move by at least 1% of a user's interference, however little it leaks. So Block 1
        overestimates how far the interference can fall, by the factor 1 + 0.01·stations, which the penalty offsets.
        With `users_per_station` a user has few stations at any size, and one factor serves.
        """
        factor = NEIGHBOURS_PENALTY_FACTOR if neighbours_only else max(1, (1 + 0.01 * stations) / 1.2)
        return min(self.penalty * factor, MOST_FIRST_PENALTY)


class PriceSettings(Table):
    """`[price]`."""

    tolerance: Positive = 2e-3
    max_rounds: Rounds = 500


class CentralizedSettings(Table):
    """`[centralized]`, which `compressed` shares."""

    tolerance: Positive = 2e-5
    max_steps: Rounds = 5000
    starts: int = Field(200, ge=1, le=10_000)
