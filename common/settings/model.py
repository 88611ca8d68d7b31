"""`[model]`: the simulated world."""

from typing import Annotated, Literal

from pydantic import Field

from vhetnet.common.settings.table import Table, Word


class ChannelModel(Table):
    """`[model]`: the simulated world."""

    area_m: float = Field(4000, ge=10, le=1e6)
    carrier_ghz: float = Field(2.545, ge=0.1, le=300)
    terrestrial: Annotated[Literal["free-space", "uma-nlos"], Word] = "free-space"
    shadowing_db: float | None = Field(None, ge=0, le=20)
    shadowing: Annotated[Literal["amplitude", "power"], Word] | None = None
    rician_k: float = Field(10, ge=0, le=1e6)
    antenna_spacing: float = Field(0.5, gt=0, le=100)
    user_height_m: float = Field(1.5, gt=1, le=22.5)
    user_positions_m: tuple[tuple[float, float], ...] | None = None
    speed_mps: float = Field(0, ge=0, le=500)
    step_s: float = Field(0.01, gt=0, le=3600)
    fading: Annotated[Literal["clarke", "sinusoids"], Word] | None = None  # in time; unset, it follows the method
    subcarrier_spacing_khz: float = Field(30, gt=0, le=1e5)
    delay_spread_ns: float = Field(300, ge=0, le=1e5)
