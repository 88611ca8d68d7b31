"""Waiting on a socket, and which addresses need IPv6."""

import socket
import threading

import pytest
import zmq

from vhetnet.common.wire.link import NOW, Heartbeat, Port, needs_ipv6


def test_a_wait_ends_with_a_message_or_with_its_time():
    with zmq.Context() as context, context.socket(zmq.PAIR) as peer:
        port = Port(context, zmq.PAIR, "")
        with port.socket:
            peer.linger = 0
            peer.connect(f"tcp://127.0.0.1:{port.socket.bind_to_random_port('tcp://127.0.0.1')}")
            assert [port.receive(seconds) for seconds in (0.02, 1e-9, 0, -1)] == [None] * 4
            peer.send(b"up")
            assert port.receive(30) == b"up"
            port.send(b"down", NOW)
            assert peer.recv() == b"down"


def test_a_heartbeat_that_fails_beats_on_and_its_caller_hears_of_it():
    beats = threading.Semaphore(0)

    def beat():
        beats.release()
        raise KeyError("in the thread")

    heartbeat = Heartbeat(beat, timeout_s=0.01)
    with pytest.raises(KeyError, match="in the thread"), heartbeat:
        assert beats.acquire(timeout=30)
        assert beats.acquire(timeout=30)
    heartbeat.stop()


@pytest.mark.parametrize(
    ("families", "expected"),
    [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False), ([socket.AF_INET], False)],
)
def test_a_name_needs_ipv6_if_it_has_no_other_address(monkeypatch, families, expected):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(family,) for family in families])
    assert needs_ipv6("tcp://hub.test:5555") is expected
