"""Telling systemd that a process is ready and alive, by the protocol of sd_notify(3)."""

import math
import os
import socket
import sys
import time
from contextlib import suppress

SIGNS_PER_PERIOD = 4
"""How often within `WatchdogSec` the watchdog hears from us."""


class Service:
    """Does nothing unless a service manager has started this process and asked for notices."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self._status = ""
        self._period_s, self._next_sign = 0.0, math.inf
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        watches_us = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        if watchdog_us.isdecimal() and watches_us:
            self._period_s, self._next_sign = int(watchdog_us) / 1e6 / SIGNS_PER_PERIOD, 0.0

    def ready(self) -> None:
        self._notify("READY=1")

    def alive(self) -> None:
        """Call it as often as you like, from whatever proves that the process is not hung."""
        now = time.monotonic()
        if now >= self._next_sign:
            self._next_sign = now + self._period_s
            self._notify("WATCHDOG=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status:
            self._status = text
            self._notify(f"STATUS={' '.join(text.split())}")

    def stopping(self) -> None:
        self._notify("STOPPING=1")

    def _notify(self, assignment: str) -> None:
        if sys.platform != "win32" and self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.setblocking(False)
                manager.sendto(assignment.encode(errors="replace"), self._address)
