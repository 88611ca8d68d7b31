"""Which layers belong to which user. Channels, beams, prices and solvers all have a column for each layer."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array

MAX_USER_ANTENNAS = 4


class LayerMap(NamedTuple):
    """Each antenna of a user receives a layer of its own. The columns are user 0's antennas, user 1's, and so on."""

    users: int
    antennas: int = 1

    @property
    def layers(self) -> int:
        return self.users * self.antennas

    def of_users(self, values: Array) -> Array:
        """A view of (..., layers) as (..., users, antennas). It also takes the columns of just some users."""
        return values.reshape(*values.shape[:-1], values.shape[-1] // self.antennas, self.antennas)

    def by_user(self, values: Array) -> Array:
        """The sum over each user's layers, from (..., layers) to (..., users)."""
        return values if self.antennas == 1 else self.of_users(values).sum(-1)

    def for_layers(self, values: Array) -> Array:
        """Each user's value for each of its layers, from (..., users) to (..., layers)."""
        return values if self.antennas == 1 else np.repeat(values, self.antennas, -1)

    def layers_of(self, users: Array) -> Array:
        """The numbers of the layers of the users with these numbers, in their order."""
        return (np.asarray(users)[:, None] * self.antennas + np.arange(self.antennas)).ravel()

    def users_of(self, layers: Array) -> Array:
        """The inverse of `layers_of`."""
        return layers[:: self.antennas] // self.antennas
