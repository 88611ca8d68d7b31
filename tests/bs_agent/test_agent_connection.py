"""Connections that fail, and links that are slow."""

import asyncio
import socket
from contextlib import closing

import numpy as np
import pytest
import zmq
from agent_support import ScriptedCoordinator, Server, slow_link
from support import eventually

from vhetnet.bs_agent.network.addresses import Address, Disconnected, Resolver
from vhetnet.bs_agent.network.diagnosis import explain_failure
from vhetnet.common.basics.errors import InputError, VhetnetError

NAME_SERVER = """
import socket

def look_up(name, port, *_, **__):
    places = {"six.test": ["::1"], "both.test": ["::1", "127.0.0.1"]}
    if name not in places:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return [(0, 0, 0, "", (host, port, 0, 0) if ":" in host else (host, port)) for host in places[name]]

socket.getaddrinfo = look_up
apply = print
"""


def cause(address, has_keys=False, during_handshake=True):
    with pytest.raises((Disconnected, VhetnetError)) as failure:
        asyncio.run(explain_failure(address, has_keys, during_handshake))
    return failure


def agent_with_a_mock_name_server(lab, name, *flags):
    (lab.folder / "names.py").write_text(NAME_SERVER)
    return lab.agent("b", "--connect", f"{name}:{lab.port}", "--insecure", "--sink", "names:apply", *flags)


@pytest.mark.parametrize(
    ("serve", "words"),
    [
        (lambda connection: None, "tunnel or proxy with nothing behind it"),
        (lambda connection: (connection.recv(64), connection.recv(64)), "nothing answers on it"),
        (lambda connection: (connection.recv(64), connection.send(b"SSH-2.0\r\n")), "another kind of program"),
    ],
)
def test_a_port_that_is_no_coordinator_is_told_apart(serve, words):
    with closing(Server(serve)) as server:
        assert cause(Address("127.0.0.1", server.port)).match(words)


def test_a_port_or_socket_where_nothing_listens(lab):
    assert cause(Address("127.0.0.1", lab.port)).match("the connection is refused")
    assert cause(Address(str(lab.folder / "absent"))).match("does not exist")


@pytest.mark.parametrize(
    ("theirs", "ours", "words", "kind"),
    [
        (True, False, "this agent has none", VhetnetError),
        (False, True, "the coordinator has none", VhetnetError),
        (True, True, "coordinator.pub is wrong", Disconnected),
    ],
)
def test_a_failed_handshake_says_whose_keys_are_wrong(theirs, ours, words, kind):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        if theirs:
            router.curve_server, router.curve_secretkey = True, zmq.curve_keypair()[1]
        failure = cause(Address("127.0.0.1", router.bind_to_random_port("tcp://127.0.0.1")), ours)
    assert failure.type is kind
    assert failure.match(words)


def test_a_name_server_that_is_down_and_a_wildcard(monkeypatch):
    def no_answer(*_, **__):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "getaddrinfo", no_answer)
    with pytest.raises(Disconnected, match="no name server answers"):
        asyncio.run(Resolver("tcp://hub.test:5555").addresses())
    with pytest.raises(InputError, match="host and port"):
        Resolver("tcp://*:5555")


def test_an_unknown_name_is_named(lab):
    assert "the host name 'typo.test' is unknown" in agent_with_a_mock_name_server(
        lab, "typo.test", "--wait", 0.1
    ).ends(1)


@pytest.mark.parametrize("name", ["six.test", "both.test"])
def test_a_coordinator_that_listens_on_ipv6_only_is_found_by_name(lab, name):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback")
    with closing(ScriptedCoordinator(lab.port, "[::1]")) as coordinator:
        agent = agent_with_a_mock_name_server(lab, name)
        coordinator.welcome().bye("converged")
    agent.ends()


@pytest.mark.slow
def test_retries_back_off_and_the_cause_is_said_once(lab):
    with closing(Server(lambda connection: None)) as tunnel:
        agent = lab.agent("b", "--wait", 0, port=tunnel.port)
        eventually(lambda: len(tunnel.arrivals) >= 16)
    attempts = tunnel.arrivals[:16:2]  # each is followed by a probe
    assert (np.diff(attempts) >= 0.08 * 1.5 ** np.arange(7)).all()
    assert agent.output.count("nothing behind it") == 1


@pytest.mark.slow
def test_a_transfer_that_outlasts_the_timeout_in_each_direction_is_no_fault(lab):
    lab.scenario('users = 16\nsubcarriers = 16\nmethod = "centralized-rzf"\n[[stations]]\nname = "a"\nantennas = 64')
    coordinator = lab.coordinator("--set", "run.timeout_s=1.5", "--set", "evaluate=false")
    coordinator.says("listening")
    with closing(slow_link(lab.port, bytes_per_s=100_000)) as link:
        agent = lab.agent("a", "--share-channel", port=link.port)
        coordinator.ends()
        assert agent.ends().count("joined") == 1
    for direction in ("up", "down"):
        assert lab.result()["traffic"]["a"][direction]["by_phase"]["optimization"]["wire_bytes"] > 2.5 * 100_000
