"""`[run]`: how a run of real processes is paced and logged."""

from pydantic import Field

from vhetnet.common.settings.table import Table


class RunSettings(Table):
    """`[run]`: epochs, time limits and logs."""

    epochs: int | None = Field(None, ge=0)
    interval_s: float = Field(0, ge=0, le=86_400)
    deadline_s: float | None = Field(None, gt=0, le=86_400)
    timeout_s: float = Field(10, ge=0.1, le=86_400)
    join_timeout_s: float = Field(30, ge=0.1, le=1e9)
    warm_start: bool = True
    log_mb: float = Field(64, ge=0.001, le=1e6)
    keep_logs: int = Field(0, ge=0)
    agent_processes: int | None = Field(None, ge=1, le=4096)
