"""Resolves the coordinator's endpoint to the addresses that ZeroMQ connects to.

ZeroMQ would try only the first address of a name, and would not say that a name is unknown.
"""

import asyncio
import ipaddress
import socket
from concurrent.futures import Future
from typing import NamedTuple

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.worker import Worker


class Disconnected(Exception):
    """There is no connection, or it is of no more use, but a new one may be. The text names the cause."""


class Absent(Disconnected):
    """Nobody is at the coordinator's address. If one was there before, that says nothing about this host's network."""


class Address(NamedTuple):
    """An IP address and a port, or, without a port, the path of a local socket."""

    host: str
    port: int | None = None

    @property
    def is_ipv6(self) -> bool:
        return self.port is not None and ":" in self.host

    @property
    def endpoint(self) -> str:
        if self.port is None:
            return f"ipc://{self.host}"
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"


class Resolver:
    """Looks a name up anew for each attempt, since a host may move. The agents of a process share each look-up."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self._worker = Worker()
        self._lookup: Future[list[Address]] | None = None
        scheme, _, place = endpoint.partition("://")
        if scheme == "ipc":
            self._target = Address(place)
            return
        host, _, port = place.rpartition(":")
        if "*" in place or int(port) == 0:
            raise InputError(f"cannot connect to {endpoint}; name the coordinator's host and port")
        self._target = Address(host.strip("[]"), int(port))

    async def addresses(self) -> list[Address]:
        """The coordinator's addresses, with those of IPv4 first."""
        if self._target.port is None or _is_numeric(self._target.host):
            return [self._target]
        if self._lookup is None or self._lookup.done():
            self._lookup = self._worker.submit(self._look_up)
        lookup = asyncio.wrap_future(self._lookup)
        lookup.add_done_callback(asyncio.Future.exception)  # it counts as seen, also if the agent has stopped waiting
        return await asyncio.shield(lookup)

    def _look_up(self) -> list[Address]:
        name, port = self._target
        try:
            found = socket.getaddrinfo(name, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            if getattr(error, "errno", None) == socket.EAI_AGAIN:
                raise Absent(
                    f"the host name '{name}' cannot be looked up, as no name server answers; check the name and this "
                    "host's DNS, or give the address; if it names a container, see its log for why it has ended"
                ) from None
            raise Absent(f"the host name '{name}' is unknown; check its spelling, or give the address") from None
        addresses = []
        for *_, place in found:
            interface = f"%{place[3]}" if len(place) == 4 and place[3] else ""  # of a link-local IPv6 address
            addresses.append(Address(f"{place[0]}{interface}", port))
        return sorted(dict.fromkeys(addresses), key=lambda address: address.is_ipv6)


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
