"""What a station tells the coordinator about its channel when an epoch opens, and what it is told in return."""

import hashlib
import json

import numpy as np

from vhetnet.bs_agent.site.channel import LEAST_SNR, Arrangement, Site
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.errors import ProtocolError
from vhetnet.common.wire.fields import unpack_indices
from vhetnet.common.wire.messages import Ack, Arrange, Description, Ready, Welcome

PLAUSIBLE_SNR_DB = -30, 80
"""Outside this range, a measured channel's median SNR suggests a mistake in its units."""


def description(source: Source) -> Description | None:
    """Who the channel's columns are, if the source says."""
    labels = source.user_names or source.user_indices
    return None if labels is None else Description(labels=json.dumps(list(labels), ensure_ascii=False).encode())


def ready(source: Source, site: Site, described: Description | None) -> Ready | Ack:
    """The reply to `epoch`. `described` is the source's description, which does not change."""
    some_empty = site.subcarriers > 1 and site.empty.any()
    reply = Ready(
        age_s=site.snapshot.age_s,
        knows_later=source.step_s is not None,
        labels=None if described is None else hashlib.sha256(described.labels).digest()[:8],
        empty=np.packbits(site.empty).tobytes() if some_empty else b"",
        implausible_snr_db=_implausible_snr_db(site) if source.world is None else None,
    )
    said = reply.age_s, reply.labels, reply.empty, reply.implausible_snr_db
    return reply if any(value not in (None, b"") for value in said) or reply.knows_later else Ack()


def _implausible_snr_db(site: Site) -> float | None:
    """The median over the users and subcarriers that the station reaches; with `users_per_station`, the strongest."""
    snr, most = site.snr, site.terms.users_per_station
    if most is not None and most < snr.shape[1]:
        snr = np.partition(snr, -most, axis=1)[:, -most:]
    reached = np.sort(snr[snr > LEAST_SNR])
    if not reached.size:
        return -250.0 if site.snapshot.estimate.any() else None
    median_db = float(10 * np.log10(reached[len(reached) // 2]))
    return None if PLAUSIBLE_SNR_DB[0] <= median_db <= PLAUSIBLE_SNR_DB[1] else round(median_db, 0)


def read_arrangement(request: Arrange, terms: Welcome, subcarriers: int, heard: int) -> Arrangement:
    columns = chosen = None
    if request.columns:
        columns = unpack_indices(request.columns, min(heard, terms.users_per_station or heard), below=heard)
    if request.subcarriers:
        lanes = -(-subcarriers // terms.subcarrier_group)
        chosen = unpack_indices(request.subcarriers, lanes, below=subcarriers)
        if (chosen // terms.subcarrier_group != np.arange(lanes)).any():
            raise ProtocolError("'arrange' must name one subcarrier of each group")
    return Arrangement(columns, chosen)
