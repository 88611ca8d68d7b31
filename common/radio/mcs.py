"""5G's modulation and coding schemes (MCS), and the SINR that each one needs.

The schemes are those of 3GPP TS 38.214, table 5.1.3.1-2. Each threshold is the SINR at which Sionna 2.2's LDPC code
loses 10% of its 2,024-bit blocks, good to about 0.2 dB. Those of MCS 0 and 1 come from a fit through the others.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array


class Scheme(NamedTuple):
    bits_per_symbol: int
    code_rate: float  # times 1024
    threshold_db: float

    @property
    def modulation(self) -> str:
        return "QPSK" if self.bits_per_symbol == 2 else f"{2**self.bits_per_symbol}QAM"

    @property
    def se(self) -> float:
        """The data that it carries, in b/s/Hz."""
        return self.bits_per_symbol * self.code_rate / 1024


SCHEMES = tuple(
    Scheme(*row)
    for row in (
        (2, 120, -6.0), (2, 193, -3.7), (2, 308, -1.7), (2, 449, 0.4), (2, 602, 2.3),
        (4, 378, 4.2), (4, 434, 5.1), (4, 490, 6.0), (4, 553, 7.0), (4, 616, 8.0), (4, 658, 8.7),
        (6, 466, 9.8), (6, 517, 10.7), (6, 567, 11.7), (6, 616, 12.6), (6, 666, 13.7), (6, 719, 14.5),
        (6, 772, 15.6), (6, 822, 16.5), (6, 873, 17.6),
        (8, 682.5, 18.6), (8, 711, 19.1), (8, 754, 20.1), (8, 797, 21.2), (8, 841, 22.3), (8, 885, 23.2),
        (8, 916.5, 24.2), (8, 948, 25.2),
    )
)  # fmt: skip
HIGHEST_MCS = len(SCHEMES) - 1
TOP_OF_MODULATION = {scheme.modulation.lower(): index for index, scheme in enumerate(SCHEMES)}
"""The highest MCS of each modulation, such as 19 for "64qam"."""

_THRESHOLDS = 10 ** (np.array([scheme.threshold_db for scheme in SCHEMES]) / 10)
_SE_BY_THRESHOLDS_MET = np.array([0, *(scheme.se for scheme in SCHEMES)])


def delivered_se(sinr: Array, top_mcs: int = HIGHEST_MCS) -> Array:
    """The b/s/Hz of the highest scheme, up to `top_mcs`, whose threshold each SINR meets; 0 if it meets none."""
    return _SE_BY_THRESHOLDS_MET[np.searchsorted(_THRESHOLDS[: top_mcs + 1], sinr, side="right")]
