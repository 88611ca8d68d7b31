"""The keys that choose a design, and the tables of the methods that solve a channel that stands still."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from vhetnet.common.maths.layer_map import MAX_USER_ANTENNAS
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
    """The paper's first penalty ρ₀. It is scaled up above 20 stations, and with `users_per_station`."""
    delta: float = Field(2, ge=0.01, le=100)
    """The paper's δ, the ratio of the inner penalty to the outer one."""
    omega: float = Field(0.5, ge=0, lt=1)
    """The paper's ω. The penalty grows unless the slack has fallen to this share of its last value."""
    growth: float = Field(1.5, gt=1, le=10)
    """The paper's γ, the factor by which the penalty grows."""
    inner_tolerance: Positive = 0.2
    """Inner loop k ends when its three residuals are below this value over k."""
    inner_rounds: Rounds = 8
    """The most rounds of one inner loop."""
    outer_tolerance: Positive = 1e-2
    """The solve ends when the slack is below this, and `objective_tolerance` is met too."""
    objective_tolerance: Positive = 1e-4
    """The relative change of the objective below which the solve may end."""
    max_rounds: Rounds = 600
    """The most rounds of a solve."""
    warmup_rounds: Annotated[Literal["auto"] | int, BeforeValidator(_warmup)] = "auto"
    """The rounds of `price` that come first; 0 is the paper's algorithm alone. `"auto"` has none, unless a station has
    fewer antennas than users, or there is a floor, CSI error, a flawed transmitter, `user_antennas` or an earlier
    epoch."""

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
    """The solve ends when the mean over the users of elasticity × ln²(gradient / price) is below this."""
    max_rounds: Rounds = 500
    """The most rounds of a solve."""


class CentralizedSettings(Table):
    """`[centralized]`, which `compressed` shares."""

    tolerance: Positive = 2e-5
    """The relative error of the optimality (KKT) conditions at which the solve ends."""
    max_steps: Rounds = 5000
    """The most steps of the solver."""
    starts: int = Field(200, ge=1, le=10_000)
    """The most starting points that it tries where there are more users than antennas."""
