"""The sentences about users that an epoch's warnings and a run's summary share."""

from collections.abc import Sequence

from vhetnet.common.basics.words import MOST_LISTED, listed, plain
from vhetnet.coordinator.records.epoch_record import EpochRecord

MOST_UNDER_FLOOR = 32
FLOOR_TOLERANCE_DB = 1e-5


def users_text(record: EpochRecord, users: Sequence[int], most: int = MOST_LISTED) -> str:
    names = record.get("user_names")
    labels = [plain(names[user]) if names else str(user) for user in users]
    return f"{'user' if len(users) == 1 else 'users'} {listed(labels, most)}{'' if names else ' (from 0)'}"


def missed_floor(record: EpochRecord, floor_db: float | None) -> str | None:
    """Name the users under the floor, whatever the method says. With no evaluation, go by its design."""
    if floor_db is None:
        return None
    if "below_floor" in record:
        kind, sinr_db, below = str(record["sinr_kind"]), record["sinr_db"], record["below_floor"]
    elif design := record.get("design"):
        kind, sinr_db = "designed", design["sinr_db"]
        below = [user for user, level in enumerate(sinr_db) if level < floor_db - FLOOR_TOLERANCE_DB]
    else:
        return f"Whether the floor of {floor_db:g} dB is met is not known, as the beams were not evaluated."
    if not below:
        return None
    where = users_text(record, below, MOST_UNDER_FLOOR) + " on some subcarrier" * ("pf_by_subcarrier" in record)
    return f"The {kind} SINRs miss the floor of {floor_db:g} dB at {where}; the lowest is {min(sinr_db):.2f} dB."
