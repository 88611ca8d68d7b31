"""Opening a feed's socket. It has no keys, so it stays on this host unless the user says otherwise."""

from collections.abc import Mapping

import zmq

from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.feeds import BeamAddress, EstimateAddress
from vhetnet.common.wire.ipc import free_to_bind
from vhetnet.common.wire.link import checked_endpoint


def feed_endpoint(endpoint: str, insecure: bool) -> str:
    """The endpoint in full, if the rule for sockets without keys allows it."""
    full = checked_endpoint(endpoint, protected=True)
    try:
        return checked_endpoint(full, protected=insecure)
    except InputError:
        raise InputError(
            f"the feed {endpoint} is not on a loopback address, and feeds have no keys, so anyone on the way could "
            "read or forge frames; use 127.0.0.1 or ipc://, or give --insecure on a network that you trust"
        ) from None


def open_socket(
    address: EstimateAddress | BeamAddress, kind: int, insecure: bool, options: Mapping[int, int | bytes]
) -> zmq.Socket[bytes]:
    """A bound or connected socket in a context of its own, which `close_socket` ends."""
    endpoint = feed_endpoint(address.endpoint, insecure)
    socket: zmq.Socket[bytes] = zmq.Context().socket(kind)
    socket.ipv6 = "[" in endpoint
    # A connection keeps the linger from before the bind. With the default, which is for ever, one whose radio leaves
    # just as the socket closes would wait without end for its queued messages to be read.
    socket.linger = 0
    for option, value in options.items():
        socket.set(option, value)
    try:
        if address.bind:
            with free_to_bind(endpoint):
                socket.bind(endpoint)
        else:
            socket.connect(endpoint)
    except InputError:
        close_socket(socket)
        raise
    except zmq.ZMQError as error:
        close_socket(socket)
        if address.bind:
            raise InputError(
                f"cannot listen on the feed {endpoint}: {zmq.strerror(error.errno or 0)}; give each feed an "
                "address of this host with a port of its own, or add ?bind=false if the radio listens there"
            ) from None
        raise InputError(
            f"cannot connect to the feed {endpoint}: {zmq.strerror(error.errno or 0)}; give the radio's host and "
            "port, or add ?bind=true for the agent to listen"
        ) from None
    return socket


def close_socket(socket: zmq.Socket[bytes], linger_ms: int = 0) -> None:
    socket.close(linger_ms)
    socket.context.term()
