"""Why a connection failed. ZeroMQ tells only that it did, so a plain connection finds out."""

import asyncio
import errno
import os
from typing import NoReturn

from vhetnet.bs_agent.network.addresses import Absent, Address, Disconnected
from vhetnet.common.basics.errors import VhetnetError

PROBE_S = 1.0
SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
MAJOR_VERSION = b"\x03"
GREETING_BYTES, MECHANISM = 64, slice(12, 32)
"""ZMTP 3: a peer that gets the signature and the version sends its whole greeting, which names its security."""

NO_ANSWER = "nothing answers at that address; check that the host is up, and that no firewall drops the port"
SILENT = (
    "the port accepts the connection, but nothing answers on it; the coordinator may be paused, or the port may "
    "belong to another program or to a tunnel that leads nowhere"
)
KEYS_OR_NEITHER = "both ends need --keys or neither"


async def explain_failure(address: Address, has_keys: bool, during_handshake: bool) -> NoReturn:
    """Raise `Disconnected` with the cause, or `VhetnetError` if trying again cannot help."""
    greeting = await _greeting(address)
    if not greeting:
        raise Absent(
            "the port accepts the connection and closes it at once, as a tunnel or proxy with nothing behind it "
            "does; start `vhetnet coordinator` at its far end, and check where it leads"
        )
    if not greeting.startswith(SIGNATURE[:1]):
        raise Disconnected("another kind of program answers on that port; check the coordinator's port")
    if len(greeting) == GREETING_BYTES:
        peer_has_keys = greeting[MECHANISM].startswith(b"CURVE")
        if peer_has_keys and not has_keys:
            raise VhetnetError(f"the coordinator uses keys, and this agent has none; {KEYS_OR_NEITHER}")
        if has_keys and not peer_has_keys:
            raise VhetnetError(f"this agent uses keys, and the coordinator has none; {KEYS_OR_NEITHER}")
        if has_keys and during_handshake:
            raise Disconnected(
                "the coordinator cannot read this agent's handshake, so the key in coordinator.pub is wrong; copy "
                "that file from this coordinator's host"
            )
    if during_handshake:
        raise Disconnected("the handshake has failed; check that the port is a vhetnet coordinator's")
    raise Absent("the port has only just opened")


async def _greeting(address: Address) -> bytes:
    """What the peer says first, up to the length of a greeting."""
    try:
        async with asyncio.timeout(PROBE_S):
            if address.port is not None:
                reader, writer = await asyncio.open_connection(address.host, address.port)
            else:
                abstract = address.host.startswith("@")
                reader, writer = await asyncio.open_unix_connection(
                    f"\0{address.host[1:]}" if abstract else address.host
                )
    except TimeoutError:
        raise Absent(NO_ANSWER) from None
    except ConnectionResetError:
        return b""
    except OSError as error:
        raise Absent(_cause(error)) from None
    greeting = b""
    try:
        writer.write(SIGNATURE + MAJOR_VERSION)
        async with asyncio.timeout(PROBE_S):
            while len(greeting) < GREETING_BYTES and (part := await reader.read(GREETING_BYTES - len(greeting))):
                greeting += part
    except TimeoutError:
        if not greeting:
            raise Disconnected(SILENT) from None
    except OSError:
        pass  # the peer has hung up, and what it said before is the answer
    finally:
        writer.close()
    return greeting


def _cause(error: OSError) -> str:
    if error.errno == errno.ECONNREFUSED:
        return "the connection is refused, so nothing listens there; start `vhetnet coordinator`, and check its --bind"
    if error.errno == errno.ENOENT:
        return "that socket does not exist; start `vhetnet coordinator`, and check its --bind"
    if error.errno in (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
        return "there is no route to that host; check the address, this host's network and any VPN"
    return f"the connection fails: {os.strerror(error.errno).lower() if error.errno else error}"
