"""The signs of life that systemd gets, on a socket of the test's own."""

import asyncio
import socket

import pytest

from vhetnet.common import watchdog


@pytest.fixture
def manager(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    monkeypatch.setattr(watchdog, "_next_feed", 0.0)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listening:
        listening.bind("notify")
        listening.setblocking(False)
        yield listening


async def test_a_turning_loop_feeds_the_watchdog(manager):
    with watchdog.fed_by_loop():
        heard = [await asyncio.get_running_loop().sock_recv(manager, 99) for _ in range(4)]
    assert heard == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_a_child_does_not_feed_its_parents_watchdog(manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", "1")
    watchdog.feed()
    with pytest.raises(BlockingIOError):
        manager.recv(99)


def test_a_manager_that_reads_nothing_holds_nobody_up(manager):
    for _ in range(2000):
        watchdog.notify("READY=1")
    assert manager.recv(99) == b"READY=1"
