"""`[run]`: how a run of real processes is paced and logged."""

import re
from typing import Annotated

from pydantic import BeforeValidator, Field

from vhetnet.common.settings.table import Table

FOREVER_S = 1e9
"""What `--wait 0` stands for."""


def _listening_address(value: object) -> str:
    """Read PORT or HOST:PORT as HOST:PORT, on loopback unless a host is named."""
    found = re.fullmatch(r"(?:http://)?(?:(\[[0-9a-fA-F:.]+\]|[\w.*-]*):)?(\d{1,5})", str(value).strip())
    if not found or int(found[2]) > 65535:
        raise ValueError(f"give a port, such as 9464, or HOST:PORT to serve other hosts too, not {value!r}")
    host = "0.0.0.0" if found[1] == "*" else found[1] or "127.0.0.1"
    return f"{host}:{int(found[2])}"


class RunSettings(Table):
    """`[run]`: epochs, time limits and logs."""

    epochs: int | None = Field(None, ge=0)
    """How many epochs to solve; 0 runs until stopped. Default: the files' snapshots, else 1."""
    interval_s: float = Field(0, ge=0, le=86_400)
    """The least time from one epoch's start to the next."""
    deadline_s: float | None = Field(None, gt=0, le=86_400)
    """End each epoch after this long, with the best beams so far."""
    timeout_s: float = Field(10, ge=0.1, le=86_400)
    """The silence after which the other end counts as gone."""
    join_timeout_s: float = Field(30, ge=0.1, le=FOREVER_S)
    """How long each end waits for the other to join."""
    warm_start: bool = True
    """Start each epoch from the last one's prices."""
    log_mb: float = Field(64, ge=0.001, le=1e6)
    """The size at which a log rotates."""
    keep_logs: int = Field(0, ge=0)
    """How many old parts of each log to keep; 0 keeps all."""
    log_values: bool = False
    """Keep every message itself in the byte log, for `vhetnet traffic --values`."""
    replay_mb: float = Field(256, ge=0, le=1e6)
    """How much of an epoch's requests is kept to restore an agent that restarts. Past it, that agent waits for the next
    epoch."""
    metrics: Annotated[str, BeforeValidator(_listening_address)] | None = None
    """Serve Prometheus metrics at this `PORT` on loopback, or at this `HOST:PORT`."""
    agent_processes: int | None = Field(None, ge=1, le=4096)
    """The number of processes among which `vhetnet run` shares its agents. Default: by the network's size."""
