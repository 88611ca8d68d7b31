"""`[radio]`: the band, and the flaws of the stations' transmitters."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from vhetnet.common.radio.carrier import SIGNALLING_FR1, carrier_overhead
from vhetnet.common.radio.mcs import HIGHEST_MCS, TOP_OF_MODULATION
from vhetnet.common.settings.table import Table, between, folded

THERMAL_NOISE_DBM_PER_HZ = -174.0


def _mcs_index(value: Any) -> int:
    index = TOP_OF_MODULATION.get(folded(value).replace("-", "")) if isinstance(value, str) else value
    if type(index) is not int or not 0 <= index <= HIGHEST_MCS:
        modulations = ", ".join(f'"{name}"' for name in TOP_OF_MODULATION)
        raise ValueError(f"give an MCS from 0 to {HIGHEST_MCS}, or one of {modulations}, not {value!r:.40}")
    return index


EvmPercent = Annotated[float, between(0, 50, "a percentage")]
CalibrationDeg = Annotated[float, between(0, 45, "a standard deviation in degrees")]
CalibrationDb = Annotated[float, between(0, 6, "a standard deviation in dB")]
WeightBits = Annotated[int, between(2, 32, "a number of bits")]


class RadioSettings(Table):
    """`[radio]`. Without a bandwidth there are no rates, and with no flaw set the transmitters are ideal."""

    bandwidth_mhz: Annotated[float, between(0.001, 100_000, "a bandwidth in MHz")] | None = None
    """The whole band, which the subcarriers share equally. It turns on rates in Mbit/s."""
    overhead: Annotated[float, between(0, 0.99, "a share")] = SIGNALLING_FR1
    """The share of the band that guard bands, the cyclic prefix and signalling take. Default: that of a 5G carrier of
    this width, 0.263 at 20 MHz.

    Validation writes that default into the key, so a stored scenario states what it ran with.
    """
    downlink_share: Annotated[float, between(0.01, 1, "a share of the time")] = 1.0
    """The downlink's share of the time under TDD, such as 0.74."""
    noise_figure_db: Annotated[float, between(0, 50, "a noise figure in dB")] | None = None
    """The users' noise figure. With the bandwidth it sets the noise, and `noise_dbm` is not used."""
    top_mcs: Annotated[int, BeforeValidator(_mcs_index)] = HIGHEST_MCS
    """The highest MCS, from 0 to 27; or `"qpsk"`, `"16qam"`, `"64qam"` or `"256qam"`."""
    evm_percent: EvmPercent = 0.0
    """The error vector magnitude of each transmitter."""
    calibration_error_deg: CalibrationDeg = 0.0
    """The standard deviation of each antenna's phase error."""
    calibration_error_db: CalibrationDb = 0.0
    """The standard deviation of each antenna's gain error."""
    weight_bits: WeightBits | None = None
    """The bits for each I and Q of a beam's weights. Default: exact weights."""

    @model_validator(mode="after")
    def _noise_has_a_band(self) -> Self:
        if self.noise_figure_db is not None and self.bandwidth_mhz is None:
            raise ValueError("`noise_figure_db` needs `bandwidth_mhz`; set that too, or give the noise as `noise_dbm`")
        return self

    @model_validator(mode="after")
    def _overhead_of_the_carrier(self) -> Self:
        if self.bandwidth_mhz is not None and "overhead" not in self.model_fields_set:
            object.__setattr__(self, "overhead", carrier_overhead(self.bandwidth_mhz))
        return self

    @property
    def data_mhz(self) -> float | None:
        """The downlink's share of the band, less the overhead. A spectral efficiency times this is in Mbit/s."""
        return None if self.bandwidth_mhz is None else self.bandwidth_mhz * (1 - self.overhead) * self.downlink_share

    def noise_dbm(self, subcarriers: int, otherwise: float) -> float:
        """The noise on each of the subcarriers that share the band, or `otherwise` if there is no noise figure."""
        if self.noise_figure_db is None or self.bandwidth_mhz is None:
            return otherwise
        return THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(self.bandwidth_mhz * 1e6 / subcarriers) + self.noise_figure_db
