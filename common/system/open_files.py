"""The limit on open files, which a process with hundreds of connections soon reaches."""

import math
import sys
from contextlib import suppress

from vhetnet.common.basics.errors import VhetnetError

SPARE_FILES = 64
"""The files that any process holds open: standard input and output, its logs and its event loop."""
AMPLE_FILES = 10_240


def most_files() -> float:
    """How many more files the hard limit allows a process."""
    if sys.platform == "win32":
        return math.inf
    import resource

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    return math.inf if hard == resource.RLIM_INFINITY else hard - SPARE_FILES


def reserve_files(count: int, why: str) -> None:
    """Raise the soft limit so that `count` more files fit, or say how to raise the hard one.

    `why` starts the message, as in "hosting 500 agents".
    """
    if sys.platform == "win32":
        return
    import resource

    needed = count + SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    wanted = max(soft, 2 * needed, AMPLE_FILES)
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    for limit in (wanted, max(soft, needed)):  # macOS refuses some limits that are below the hard one
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            break
    allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if allowed < needed:
        raise VhetnetError(
            f"{why} needs {needed} open files, and this process may have {allowed}; raise the limit with "
            f"`ulimit -n {needed}` (LimitNOFILE in a systemd unit, --ulimit nofile in Docker)"
        )
