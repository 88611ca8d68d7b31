"""Delays the real messages as a slow link would. The agent holds them back itself, so it needs no privileges."""

import asyncio
import time

from vhetnet.common.simulation.backhaul import Transit

TIMER_STEP_S = 0.001
"""The event loop's timers are late by up to this much."""


async def hold_back(transit: Transit) -> None:
    """The process's other agents go on meanwhile, except in the last millisecond."""
    arrival = time.monotonic() + transit.seconds
    await asyncio.sleep(arrival - time.monotonic() - TIMER_STEP_S)
    time.sleep(max(arrival - time.monotonic(), 0))
