"""The operating system's count of a TCP connection's bytes. Linux only; elsewhere it knows nothing.

It checks our count, and it shows that a long message is on its way, which ZeroMQ tells only once all of it is there.
"""

import os
import socket
import struct
import sys
from contextlib import suppress

ESTABLISHED, CLOSE_WAIT = 1, 8
"""States of a connection, the first byte of struct tcp_info."""
RECEIVED_AT, SENT_AT, INFO_BYTES = 128, 200, 216
"""Offsets in struct tcp_info. The bytes sent are followed by those of them that were sent again."""


class TcpCounter:
    """Reads the counters behind ZeroMQ's `descriptor`, provided that it is a TCP socket on the local `port`, if given.

    With `own` it holds a duplicate of the descriptor, which keeps the counters after the peer has gone. Without,
    they end when ZeroMQ closes the descriptor, whose number may then belong to another file.
    """

    def __init__(self, descriptor: int, port: int | None = None, own: bool = True) -> None:
        self._socket: socket.socket | None = None
        self._own = own
        self._received_before: int | None = None
        if sys.platform != "linux":
            return
        try:
            descriptor = os.dup(descriptor) if own else descriptor
        except OSError:
            return
        try:
            self._socket = socket.socket(fileno=descriptor)
        except OSError:
            if own:
                os.close(descriptor)
            return
        try:
            address, self._inode = self._socket.getsockname(), os.fstat(descriptor).st_ino
        except OSError:
            address = None
        is_tcp = isinstance(address, tuple)
        if not is_tcp or port not in (None, address[1]):  # or the connection closed, and its number was reused
            self.close()

    def read(self) -> dict[str, int]:
        """Bytes above TCP so far, received (`up` at the coordinator) and sent, or nothing if they are not known."""
        info = self._info()
        if info is None:
            return {}
        (received,) = struct.unpack_from("Q", info, RECEIVED_AT)
        sent, sent_again = struct.unpack_from("QQ", info, SENT_AT)
        if info[0] == CLOSE_WAIT:
            received -= 1  # the peer's FIN counts as a byte
        return {"up": received, "down": sent - sent_again}

    def message_arrived(self) -> None:
        """The bytes so far belong to whole messages, and are no sign of another one."""
        self._received_before = None

    def receiving(self) -> bool:
        """Whether bytes have come since the last call, with no whole message in between."""
        before, self._received_before = self._received_before, self.read().get("up")
        return before is not None and self._received_before is not None and self._received_before > before

    def peer_has_closed(self) -> bool:
        info = self._info()
        return self._is_gone() if info is None else info[0] != ESTABLISHED

    def close(self) -> None:
        if self._socket is not None:
            if self._own:
                self._socket.close()
            else:
                self._socket.detach()
            self._socket = None

    def _is_gone(self) -> bool:
        """Whether ZeroMQ has closed a descriptor that is not our own."""
        if self._own or self._socket is None:
            return False
        try:
            return os.fstat(self._socket.fileno()).st_ino != self._inode
        except OSError:
            return True

    def _info(self) -> bytes | None:
        if sys.platform == "linux" and self._socket is not None and not self._is_gone():
            with suppress(OSError):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, INFO_BYTES)
                if len(info) == INFO_BYTES:
                    return info
        return None
