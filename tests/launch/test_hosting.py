"""Many agents in one process."""

import os
import resource
import socket

import numpy as np
import psutil
import pytest
from support import SMALL, eventually

import vhetnet
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire import keys
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.launch.processes import share_out

MANY = 'users = 4\nmethod = "price"\n[macro]\ncount = 40\nantennas = 2\n[haps]\ncount = 0\n[price]\nmax_rounds = 3\n'
NAMES = [f"mbs-{number}" for number in range(1, 41)]


def start_agents(lab, *flags, **options):
    return lab.start("agents", "s.toml", "--connect", f"127.0.0.1:{lab.port}", "--out", "out", *flags, **options)


@pytest.mark.slow
def test_hosted_agents_have_their_own_connections_keys_and_counts(lab):
    lab.scenario(MANY)
    for name in ("coordinator", *NAMES):
        keys.generate(lab.folder / "keys", name)
    coordinator = lab.coordinator("--keys", "keys")
    first = start_agents(lab, "--keys", "keys", "--part", "1/2")
    first.says("joined")
    process = psutil.Process(first.pid)
    eventually(lambda: sum(each.status == "ESTABLISHED" for each in process.net_connections("tcp")) == 20)
    assert process.num_threads() < 10
    second = start_agents(lab, "--keys", "keys", "--name", "mbs-*[2468]", "--name", "mbs-?0")
    coordinator.ends(3)
    for host in (first, second):
        assert "and 17 more: the run has ended as round_limit" in host.ends()
    expected = lab.in_memory(metered=True)
    assert lab.result()["pf"] == pytest.approx(expected.record["pf"])
    for name, beams in zip(NAMES, expected.beams, strict=True):
        np.testing.assert_allclose(lab.beams(name), beams)
        sent, alone = (
            each["traffic"][name]["up"]["by_phase"]["optimization"] for each in (lab.result(), expected.record)
        )
        assert sent["payload_bytes"] == alone["payload_bytes"]


@pytest.mark.slow
def test_a_sick_agent_leaves_the_others_of_its_process_running(lab):
    (lab.folder / "sick.py").write_text(
        "import sys, time\ndef hang(release):\n    time.sleep(600)\ndef leave(release):\n    sys.exit(9)"
    )
    lab.scenario(SMALL + 'sink = "sick:hang"\n[[stations]]\nname = "c"\nantennas = 2\nsink = "sick:leave"')
    settings = "--set", "run.agent_processes=1", "--set", "run.timeout_s=1.5", "--set", "run.interval_s=0.1"
    run = lab.run("--epochs", 0, "--method", "mrt", *settings)
    eventually(lambda: len(lab.log("epochs")) >= 3)
    assert lab.log("epochs")[-1]["missing_stations"] == ["b", "c"]
    (host,) = psutil.Process(run.pid).children()
    run.terminate()
    run.wait(30)
    assert "the sink has not returned" in run.output
    assert "sys.exit(9)" in run.output
    assert not host.is_running()
    assert lab.station("a")["stale"]


def test_a_large_network_is_shared_out_and_plugins_keep_their_process():
    def shares(stations, **run):
        return share_out(build_scenario({"stations": stations, "run": run}), cores=4)

    stations = [{"name": name} for name in NAMES]
    assert shares(stations[:32]) == [[name] for name in NAMES[:32]]
    assert [len(share) for share in shares(stations)] == [10] * 4
    stations[5]["sink"] = "radio:apply"
    assert ["mbs-6"] in shares(stations)
    assert sorted(name for share in shares(stations) for name in share) == sorted(NAMES)
    assert shares(stations, agent_processes=1) == [NAMES]
    assert len(shares(stations, agent_processes=99)) == 40


def test_the_limit_on_open_files_is_raised_or_named(lab):
    def limit(soft, hard):
        return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

    lab.scenario(MANY)
    refusal = start_agents(lab, preexec_fn=limit(100, 100)).ends(1)
    assert "hosting 40 agents needs 304 open files" in refusal
    assert "ulimit -n 304" in refusal
    lab.run("--method", "mrt", "--set", "run.agent_processes=1", preexec_fn=limit(64, 304)).ends()


def test_a_run_that_is_short_of_open_files_takes_more_processes_and_no_duplicates(lab):
    """Forty agents would need 304 files in one process, and their coordinator 144 with its duplicates."""
    lab.scenario(MANY)
    lab.run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (130, 130))).ends(3)
    assert lab.result()["pf"] == pytest.approx(lab.in_memory().record["pf"])


def test_a_borrowed_descriptor_is_not_read_once_it_is_another_connections():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as first,
        socket.create_connection(server.getsockname()) as second,
    ):
        counter = TcpCounter(first.fileno(), own=False)
        first.sendall(b"abc")
        assert (counter.read()["down"], counter.peer_has_closed()) == (3, False)
        os.dup2(second.fileno(), first.fileno())
        assert (counter.read(), counter.peer_has_closed()) == ({}, True)
        counter.close()


@pytest.mark.slow
def test_a_mistyped_name_is_refused(lab):
    lab.scenario(MANY)
    assert "did you mean 'mbs-17'" in start_agents(lab, "--name", "mbs_17").ends(2)


@pytest.mark.slow
def test_hundreds_of_agents_of_one_process_all_say_goodbye_and_store_their_users(lab):
    lab.scenario(MANY.replace("40", "400").replace("users = 4", "users = 40\nusers_per_station = 2"))
    lab.run("--set", "run.agent_processes=1", "--set", "run.timeout_s=600").ends(3)
    stored = vhetnet.load_run(lab.out).beamformers
    for number in (1, 400):
        users, beams = lab.station(f"mbs-{number}")["users"], lab.beams(f"mbs-{number}")
        assert (beams.shape, stored[number - 1].shape) == ((2, 2), (2, 40))
        np.testing.assert_array_equal(stored[number - 1][:, users], beams)
