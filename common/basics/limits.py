"""Sizes past which input is refused, well above real use. Check them before allocating."""

from vhetnet.common.basics.errors import InputError

MAX_USERS = 65536
"""A column of a station's channel has two bytes for its number on the wire."""
MAX_SERVED_USERS = 1024
"""The users that one station can serve. Its work grows with the square of their number."""
MAX_ANTENNAS = 16384
MAX_STATIONS = 16384
MAX_SECTORS = 64
"""The sectors of a site that is one agent."""
MAX_SUBCARRIERS = 4096
MAX_SNR = 1e25
"""The SNR of one link, as a ratio. A higher one means that the units are wrong."""
LARGEST = 1e38
"""No number on the wire is larger: it fits single precision, and its low powers are finite in double."""
MOST_INTEGER = (1 << 31) - 1
"""Of the whole numbers that travel in the code `int`."""
MOST_ARRAYS = 16
"""The arrays in one message of a user's own method."""
MAX_MESSAGE_BYTES = 256 << 20
MAX_FILE_BYTES = 2 << 30
MAX_TEXT_BYTES = 64 << 20
MAX_ENTRIES = 1 << 27
"""Complex entries in one stored array (2 GiB)."""
MAX_SNAPSHOT_ENTRIES = MAX_MESSAGE_BYTES // 16 - (1 << 17)
"""Subcarriers × max(antennas, served users) × users, such that every message fits."""


def check_channel_size(
    antennas: int, users: int, subcarriers: int, what: str, users_per_station: int | None = None, user_antennas: int = 1
) -> None:
    """Refuse an empty channel or one past the limits; `what` starts the message. Each user antenna counts as a user."""
    columns = "users" if user_antennas == 1 else "user antennas"
    for count, limit, name in (
        (antennas, MAX_ANTENNAS, "antennas"),
        (users, MAX_USERS, columns),
        (subcarriers, MAX_SUBCARRIERS, "subcarriers"),
    ):
        if not 1 <= count <= limit:
            raise InputError(f"{what} has {count} {name}; the number must be between 1 and {limit}")
    served = min(users, (users_per_station or users) * user_antennas)
    if served > MAX_SERVED_USERS:
        raise InputError(
            f"{what} has {served} {columns}, and a station can serve between 1 and {MAX_SERVED_USERS}; "
            "set `users_per_station`"
        )
    entries = subcarriers * max(antennas, served) * users
    if entries > MAX_SNAPSHOT_ENTRIES:
        raise InputError(
            f"{what} needs {entries} entries (subcarriers x max(antennas, served users) x users), over the limit of "
            f"{MAX_SNAPSHOT_ENTRIES}; use fewer subcarriers"
        )
