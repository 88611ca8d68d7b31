"""Telling the agents why there is no run. One that came too late for the goodbye would otherwise blame its network."""

import time
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path

from vhetnet.common.basics.errors import ProtocolError, VhetnetError
from vhetnet.common.system.process import raise_if_stopped, stop_on_signals, to_stderr
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.keys import coordinator_keys
from vhetnet.common.wire.messages import Hello, Refuse
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.replies import message_limit, read_message
from vhetnet.coordinator.network.station_link import LONGEST_REASON

LOCAL_STAY_S, STAY_S = 2.5, 15.0
"""How long the next agent is waited for. One that runs tries every 2 s; one in a container may still be starting."""
RECEIVE_S = 0.1


def tell_agents(endpoint: str, keys: Path | None, untold: Collection[str] | None, reason: str, final: bool) -> None:
    """Refuse each hello with the reason, until all of `untold` have heard it or no new station comes.

    `untold` is None where the scenario could not be read; with keys, nobody is then known to be allowed in. Unless
    the refusal is `final`, the agents keep waiting for another coordinator, and give the reason if none comes.
    """
    if not untold and (untold is not None or keys is not None):
        return
    stay_s = LOCAL_STAY_S if endpoint.startswith(("ipc://", "tcp://127.", "tcp://[::1]")) else STAY_S
    try:
        allowed = None if keys is None else coordinator_keys(keys, list(untold or ()), may_be_revoked=True)
        listener = Listener(endpoint, allowed, len(untold or ()) + 1)
    except VhetnetError:  # the keys or the port are what has failed, as the user has been told
        return
    refusal = encode(Refuse(reason=reason[:LONGEST_REASON], final=final), 0)
    told: set[str] = set()
    with closing(listener), suppress(KeyboardInterrupt), stop_on_signals():
        if stay_s == STAY_S:
            to_stderr("staying a moment to tell the agents why; Ctrl-C ends at once")
        until = time.monotonic() + stay_s
        while time.monotonic() < until and (untold is None or not told.issuperset(untold)):
            raise_if_stopped()
            if (name := _refuse_next(listener, refusal)) is None or name in told:
                continue
            told.add(name)
            if untold is not None and name in untold:
                until = time.monotonic() + stay_s


def _refuse_next(listener: Listener, refusal: bytes) -> str | None:
    """Return the name of the station that has heard it, if one has said hello."""
    if (arrival := listener.receive(RECEIVE_S)) is None:
        return None
    try:
        hello, _ = read_message(arrival.payload, arrival.further_frames, message_limit(None))
    except ProtocolError:
        return None
    return hello.name if isinstance(hello, Hello) and listener.send(arrival.route, refusal) else None
