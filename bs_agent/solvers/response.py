"""How an agent answers prices, in a round of `price` and in a frame of `track` alike.

The channel's error is (lanes, users) at a station, and (lanes, sectors, users) at a site.
"""

import numpy as np

from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.bs_agent.solvers.priced import MOST_STEPS, first_guess, priced_beams
from vhetnet.bs_agent.solvers.several_limits import beams_within
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL
from vhetnet.common.maths.steering import ScaledChannel, achieved_by, prepare, with_far_price, zero_forcing

STEPS_IN_A_FRAME = 32
"""The most steps that the search under several limits takes in one frame.

The next frame goes on from where it stopped.
"""


class PriceResponse:
    """Each search for the power prices goes on from the last one's answer."""

    def __init__(self, budgets: Budgets) -> None:
        self._budgets = budgets
        self._power_price: Array | None = None  # (lanes, limits)

    def forget(self) -> None:
        self._power_price = None

    def beams(
        self,
        channel: ScaledChannel,
        prices: Array,
        far_price: Array | None = None,
        carried: Array | None = None,
        lanes: Lanes = slice(None),
        follows: bool = False,
    ) -> Array:
        """The beams that maximize Σ_u 2·c_u·s_u − μ_u·I_u, less `far_price` for each unit of a sector's power.

        `channel` has all lanes, and the other arrays those that are named. A user that is not `carried` gets no beam,
        and is protected like any other. With `follows`, the prices are those of the last call and the channel has
        hardly moved, so one Newton step keeps up with it.
        """
        budgets = self._budgets
        if carried is not None:
            prices = prices.copy()
            prices[:, SIGNAL] *= carried
        matrix, error = channel.matrix[lanes], channel.error[lanes]
        if self._power_price is None:
            exact = prepare(matrix, precision=matrix.dtype.type)
            self._power_price = np.ones((len(channel.matrix), len(budgets.shares)))
            self._power_price[lanes] = first_guess(exact, prices, zero_forcing(exact))
        guess, leakage_price = self._power_price[lanes], prices[:, LEAKAGE]
        if budgets.is_single:
            if far_price is not None:
                error = with_far_price(error, leakage_price, far_price)
            steps = 0 if follows else MOST_STEPS
            beams, found = priced_beams(ScaledChannel(matrix, error), prices, guess, steps, budgets.band)
        else:
            diffuse = np.zeros((len(matrix), 1)) if far_price is None else far_price.reshape(len(matrix), -1)
            if error.size:
                diffuse = diffuse + np.vecdot(error.reshape(len(matrix), -1, matrix.shape[2]), leakage_price[:, None])
            steps = STEPS_IN_A_FRAME if follows else MOST_STEPS
            beams, found = beams_within(budgets, matrix, prices, diffuse, guess, steps)
        self._power_price[lanes] = found
        return beams


def local_zero_forcing(budgets: Budgets, matrix: Array) -> Array:
    """Regularized zero-forcing over all of the agent's antennas, with the fullest limit used up."""
    sectors = len(budgets.sector_antennas)
    beams = zero_forcing(prepare(matrix, precision=matrix.dtype.type), sectors)
    return beams if budgets.is_single else budgets.within(beams * sectors**0.5)


def signal_and_leakage(budgets: Budgets, channel: ScaledChannel, beams: Array) -> Array:
    """s and I of the whole agent, (lanes, 2, users). A site's sectors add up in amplitude."""
    if not (budgets.is_site and channel.error.size):
        return achieved_by(channel, beams)
    achieved = achieved_by(prepare(channel.matrix), beams)
    achieved[:, LEAKAGE] += budgets.error_power(channel.error, beams)
    return achieved
