"""A station's part in `users_per_station`: its mean gains, and the price of what it leaks to far users."""

import numpy as np

from vhetnet.bs_agent.site.channel import Site
from vhetnet.common.arrays import Array
from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths.consensus import POWER_COLUMN
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.common.maths.steering import ScaledChannel
from vhetnet.common.wire.messages import Gains


def mean_gains(site: Site) -> Gains:
    """f_u: the gain per antenna of each user that the station hears, as a mean over the subcarriers in use."""
    in_use = max(1, int(np.count_nonzero(~site.empty)))
    return Gains(gains=(site.snr.sum(0) / (in_use * site.antennas)).astype(np.float32))


def with_far_price(channel: ScaledChannel, prices: Array, far_price: Array) -> ScaledChannel:
    """The channel to steer on when power costs `far_price` (lanes,) more: Σ μ_u·f_u over the users not served.

    Steering adds Σ μ_u·ε_u to the power price, so the far price enters as that much more estimation error.
    """
    if not far_price.min() >= 0:
        raise ProtocolError("a far price cannot be negative")
    leakage_price = prices[:, LEAKAGE]
    extra = np.ones_like(leakage_price) * (far_price / leakage_price.sum(1))[:, None]
    return channel._replace(error=channel.error + extra if channel.error.size else extra)


def with_power_column(channel: ScaledChannel) -> ScaledChannel:
    """The channel for ADMM. A further user has no channel and an error of 1, so that its leakage is ‖V‖²."""
    error = channel.error if channel.error.size else np.zeros(channel.matrix.shape[::2])
    return ScaledChannel(np.insert(channel.matrix, POWER_COLUMN, 0, axis=2), np.insert(error, POWER_COLUMN, 1, axis=1))
