"""Keys, and peers that break the protocol. Whatever they do, the run ends as if they had not."""

import json
import shutil
import stat

import msgpack
import numpy as np
import pytest

from vhetnet.common.basics.errors import InputError
from vhetnet.common.wire import keys
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.link import checked_endpoint
from vhetnet.common.wire.messages import Ack, Report


def ends_undisturbed(lab, coordinator):
    output = coordinator.ends()
    assert lab.result()["pf"] == pytest.approx(lab.in_memory().record["pf"])
    return output


def test_keygen_keeps_secrets_private_and_replaces_nothing(lab):
    lab.start("keygen", "a").ends()
    secret = (lab.folder / "keys/a.key").read_text()
    assert stat.S_IMODE((lab.folder / "keys/a.key").stat().st_mode) == 0o600
    assert json.loads(secret)["secret"] not in (lab.folder / "keys/a.pub").read_text()
    assert "never replaced" in lab.start("keygen", "b", "a").ends(2)
    assert (lab.folder / "keys/a.key").read_text() == secret
    assert "coordinator.key is missing" in lab.coordinator("--keys", "keys").ends(2)


@pytest.mark.parametrize("endpoint", ["tcp://0.0.0.0:1", "tcp://*:1", "tcp://192.0.2.1:1", "tcp://127.0.0.1.example:1"])
def test_an_open_endpoint_needs_keys(endpoint):
    with pytest.raises(InputError, match="--insecure"):
        checked_endpoint(endpoint, protected=False)
    assert checked_endpoint(endpoint, protected=True) == endpoint


def test_both_commands_check_their_endpoint(lab):
    assert "--insecure" in lab.coordinator("--bind", f"tcp://0.0.0.0:{lab.port}").ends(2)
    assert "--insecure" in lab.agent("a", "--connect", f"tcp://0.0.0.0:{lab.port}").ends(2)
    assert "tcp://HOST:PORT" in lab.agent("a", "--connect", "5555").ends(2)


def test_a_key_speaks_for_one_station(lab):
    folder = lab.folder / "keys"
    for name in ("coordinator", "a", "b"):
        keys.generate(folder, name)
    for wrong, name in (("unknown", "b"), ("elsewhere", "coordinator")):
        keys.generate(shutil.copytree(folder, lab.folder / wrong), name)
    coordinator = lab.coordinator("--keys", "keys", "--wait", 0)
    coordinator.says("listening")
    outsiders = [lab.agent("b", "--wait", 2, *flags) for flags in (("--keys", "unknown"), ("--keys", "elsewhere"), ())]
    impostor = lab.peer("b", keys=keys.agent_keys(folder, "a"))
    impostor.send(impostor.station.hello())
    assert "belongs to station 'a'" in impostor.receive()[0].reason
    assert "refuses this agent's key" in outsiders[0].ends(1)
    assert "coordinator.pub" in outsiders[1].ends(1)
    assert "--keys or neither" in outsiders[2].ends(1)
    for name in "ab":
        lab.agent(name, "--keys", "keys")
    assert "not in the allow-list" in ends_undisturbed(lab, coordinator)


def test_strangers_are_refused_with_a_reason(lab):
    coordinator, first = lab.coordinator("--wait", 0), lab.agent("a")
    hello = lab.peer().station.hello()
    cases = {
        "no station 'c'": encode(hello.model_copy(update={"name": "c"}), 0),
        "has 5 users": encode(hello.model_copy(update={"users": 5}), 0),
        "between 1 and 16384": encode(hello.model_copy(update={"antennas": b"\xff" * 4}), 0),
        "same scenario": encode(hello.model_copy(update={"world": bytes(8)}), 0),
        "protocol version 2": msgpack.packb([2, "hello", 0]),
        "msgpack": b"\xc1",
        "over this run's limit": bytes(100_000),
        "has not joined": encode(Ack(), 1),
    }
    for words, payload in cases.items():
        stranger = lab.peer()
        stranger.socket.send(payload)
        assert words in stranger.receive()[0].reason
    first.says("joined")
    assert "already running" in lab.agent("a").ends(1)
    lab.agent("b")
    output = ends_undisturbed(lab, coordinator)
    assert all(words in output for words in cases)


def test_bad_replies_are_refused_with_a_reason(lab):
    lab.agent("a")
    coordinator, peer = lab.coordinator(), lab.peer().join()
    request, number = peer.serve(lambda request, _: request.kind == "proposal")
    good = peer.station.answer(request)

    def report(values):
        return encode(Report.model_construct(achieved=values, fallbacks=0), number)

    cases = {
        "not finite": [report(good.achieved * np.nan)],
        "has shape": [report(good.achieved[..., :3])],
        "larger than any channel": [report(good.achieved + 1e30)],
        "negative": [report(-good.achieved)],
        "calls for 'report'": [encode(Ack(), number)],
        "stale or replayed": [encode(good, number - 1)],
        "'hello' number 0": [encode(peer.station.hello(), 0)],
        "over this run's limit": [report(np.ones((1, 2, 10_000)))],
        "one frame": [encode(good, number), b"more"],
    }
    for words, frames in cases.items():
        peer.socket.send_multipart(frames)
        assert words in peer.receive()[0].reason
    peer.send(good, number)
    peer.serve()
    peer.close()
    output = ends_undisturbed(lab, coordinator)
    assert all(words in output for words in cases)
