"""The user's side of the score: a linear MMSE receiver for each of its layers.

A user has as many layers as antennas, and both are numbered user by user. The noise is 1 at each antenna.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import off_diagonal_power, squared


class Reception(NamedTuple):
    """What arrives at each user. Both arrays are (subcarriers, users, user antennas, user antennas)."""

    own: Array  # column k holds the amplitudes of the user's own layer k
    interference: Array  # the covariance of the other users' layers


def reception_of(amplitudes: Array, user_antennas: int) -> Reception:
    """Split `amplitudes[:, a, k]`, which is what antenna a receives of layer k, into own layers and others."""
    if user_antennas == 1:
        return Reception(amplitudes.diagonal(0, 1, 2)[..., None, None], off_diagonal_power(amplitudes)[..., None, None])
    subcarriers, layers, _ = amplitudes.shape
    users = np.arange(layers // user_antennas)
    blocks = amplitudes.reshape(subcarriers, len(users), user_antennas, len(users), user_antennas).copy()
    own = blocks[:, users, :, users].swapaxes(0, 1)
    blocks[:, users, :, users] = 0
    others = blocks.reshape(subcarriers, len(users), user_antennas, layers)
    return Reception(own, others @ others.conj().swapaxes(2, 3))


def layer_sinr(reception: Reception, impairment: Array | float = 0) -> Array:
    """Each layer's SINR behind its MMSE filter, (subcarriers, layers): a_kᴴ·R_k⁻¹·a_k.

    R_k is the covariance of the noise, of every layer but k, and of the `impairment`. That has the shape of the
    interference, and stands for what estimation errors and the transmitters add.
    """
    own, covariance = reception.own, reception.interference + impairment
    subcarriers, _, antennas, _ = own.shape
    if antennas == 1:
        return (squared(own) / (1 + covariance.real))[..., 0, 0]
    siblings = np.einsum("fuaj,fubj,kj->fukab", own, own.conj(), 1 - np.eye(antennas))
    # In the eigenvectors' basis the noise is added exactly, however strong the interference is beside it.
    levels, directions = np.linalg.eigh(covariance[:, :, None] + siblings)
    along = squared(np.einsum("fukab,fuak->fukb", directions.conj(), own))
    return np.asarray((along / (1 + np.maximum(levels, 0))).sum(3).reshape(subcarriers, -1))
