"""Moving channels that owe nothing to the simulator, and what beams deliver on them."""

import numpy as np
from scipy.special import j0
from support import gaussian, sinr_of

WALKING = 0.012
"""f_D·T of 1.4 m/s in frames of 1 ms."""
POWER_DBM, NOISE_DBM = 30, -10
"""With entries of variance 1, an SNR of 40 dB at each antenna."""


def clarke(rng, frames, *shape, doppler=WALKING):
    """(frames, *shape): a Gaussian process whose correlation is exactly J₀(2π·doppler·lag)."""
    values, vectors = np.linalg.eigh(j0(2 * np.pi * doppler * np.subtract.outer(np.arange(frames), np.arange(frames))))
    return np.tensordot(vectors * np.sqrt(np.maximum(values, 0)), gaussian(rng, frames, *shape), 1)


def estimated(rng, truth, error_db=-30):
    return truth + 10 ** (error_db / 20) * gaussian(rng, *truth.shape)


def se_of(channels, beams, noise_dbm=NOISE_DBM):
    """Each user's, as a mean over the subcarriers if there are any."""
    if np.ndim(channels[0]) == 2:
        return np.log2(1 + sinr_of(channels, beams, noise_dbm))
    on_each = [([h[..., k] for h in channels], [w[..., k] for w in beams]) for k in range(channels[0].shape[2])]
    return np.mean([se_of(*pair, noise_dbm) for pair in on_each], 0)


def on_air(truth, beams, lead=1):
    """(frames − lead, users): the SE of each frame's beams on the channel `lead` frames later."""
    return np.array([se_of(later, sent) for later, sent in zip(truth[lead:], beams, strict=False)])
