"""The kernel's own count of a TCP connection's bytes, as a check on ours. Linux only."""

import os
import socket
import struct
import sys

CLOSE_WAIT = 8
RECEIVED_AT, SENT_AT, INFO_BYTES = 128, 200, 216
"""Offsets in struct tcp_info. The bytes sent are followed by those of them that were sent again."""


class TcpCounter:
    """Holds a duplicate of ZeroMQ's descriptor, which keeps the counters after the peer has gone."""

    def __init__(self, descriptor: int, port: int | None) -> None:
        self._socket: socket.socket | None = None
        if sys.platform != "linux" or port is None:
            return
        try:
            duplicate = os.dup(descriptor)
        except OSError:
            return
        try:
            self._socket = socket.socket(fileno=duplicate)
        except OSError:
            os.close(duplicate)
            return
        address = self._socket.getsockname()
        if not isinstance(address, tuple) or address[1] != port:  # the connection closed, and its number was reused
            self.close()

    def read(self) -> dict[str, int]:
        """Bytes above TCP in each direction so far, or nothing where the kernel does not say."""
        if sys.platform != "linux" or self._socket is None:
            return {}
        info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, INFO_BYTES)
        if len(info) < INFO_BYTES:
            return {}
        (received,), (sent, again) = struct.unpack_from("Q", info, RECEIVED_AT), struct.unpack_from("QQ", info, SENT_AT)
        return {"up": received - (info[0] == CLOSE_WAIT), "down": sent - again}  # the peer's FIN counts as a byte

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None
