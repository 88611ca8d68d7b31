"""Waiting on a socket. ZeroMQ's descriptor signals changes only, so a careless wait sleeps through a message."""

import asyncio
from contextlib import closing

import pytest
import zmq

from vhetnet.common.wire.link import Port

LONG_S = 600


@pytest.fixture
def pair():
    with zmq.Context() as context, closing(Port(context, zmq.PAIR, "")) as port, context.socket(zmq.PAIR) as peer:
        peer.linger = 0
        peer.connect(f"tcp://127.0.0.1:{port.socket.bind_to_random_port('tcp://127.0.0.1')}")
        yield port, peer


async def test_a_wait_ends_with_a_message_or_with_its_time(pair):
    port, peer = pair
    assert not await port.wait(0.02)
    assert not await port.wait(-1)
    asyncio.get_running_loop().call_later(0.02, peer.send, b"late")
    assert await asyncio.wait_for(port.wait(LONG_S), 20)
    assert port.socket.recv(zmq.NOBLOCK) == b"late"


async def test_no_message_is_missed_after_its_signal_was_used_up(pair):
    port, peer = pair
    sent = [bytes([number]) for number in range(50)]
    for payload in sent:
        peer.send(payload)
    for payload in sent:
        port.socket.send(b"a send clears the descriptor too")
        assert await asyncio.wait_for(port.wait(LONG_S), 20)
        assert port.socket.recv(zmq.NOBLOCK) == payload
