"""An agent's process whose coordinator, driver, disk or terminal fails."""

import itertools
import os
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import zmq
from agent_support import Rig, ScriptedCoordinator, ServiceManager
from support import eventually, free_port

from vhetnet.common.wire import keys
from vhetnet.common.wire.messages import Commit, Epoch, Ping, Refuse


@pytest.fixture
def rig(lab):
    return Rig(lab.folder)


@pytest.fixture
def coordinator(lab):
    with closing(ScriptedCoordinator(lab.port)) as coordinator:
        yield coordinator


def start_agent(lab, *flags, **options):
    return lab.start("agent", "--name", "b", "--connect", f"127.0.0.1:{lab.port}", *flags, **options)


def test_the_sink_hears_of_a_lost_and_of_a_failed_coordinator(lab, rig):
    agent = lab.agent("b", *Rig.FLAGS)
    with closing(ScriptedCoordinator(lab.port)) as coordinator:
        coordinator.welcome().solve(0)
    rig.gets("0 stale 1.00")
    agent.says("has broken off")
    with closing(ScriptedCoordinator(lab.port)) as coordinator:
        coordinator.welcome()
        agent.says("waiting for the first epoch")
        coordinator.solve(1)
        coordinator.bye("failed")
    assert "the run has failed: the test says so" in agent.ends(1)
    assert rig.calls() == ["0 fresh 1.00", "0 stale 1.00", "1 fresh 1.00", "1 stale 1.00"]
    assert (lab.station("b")["epoch"], lab.station("b")["stale"]) == (1, True)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_stopped_agent_says_goodbye_and_tells_its_sink(lab, rig, coordinator, name):
    agent = lab.agent("b", *Rig.FLAGS)
    coordinator.welcome().solve(3)
    agent.send_signal(getattr(signal, name))
    goodbye, number = coordinator.receive()
    assert (goodbye.kind, goodbye.final, number) == ("fault", True, 0)
    assert name in goodbye.reason
    agent.ends(130)
    assert rig.calls() == ["3 fresh 1.00", "3 stale 1.00"]
    assert lab.station("b")["stale"]


@pytest.mark.slow
@pytest.mark.parametrize("out", [("--out", "out"), ()])
def test_a_restarted_agent_warns_of_what_the_killed_one_left(lab, rig, out):
    marker = lab.folder / ("out" if out else "runs/bench") / "stations/b/station.json"
    first = start_agent(lab, *Rig.FLAGS, *out)
    with closing(ScriptedCoordinator(lab.port)) as coordinator:
        coordinator.welcome().solve(7)
        eventually(marker.exists)
        first.kill()
        first.wait()
    second = start_agent(lab, *Rig.FLAGS, *out)
    second.says("waiting for the coordinator")
    assert rig.calls() == ["7 fresh 1.00", "7 stale 1.00"]
    eventually(lambda: '"stale": true' in marker.read_text())


def test_the_beams_of_a_live_agent_and_of_a_finished_run_are_not_called_stale(lab, rig, coordinator):
    def start_another_by_mistake():
        another = lab.agent("b", *Rig.FLAGS)
        assert coordinator.receive()[0].kind == "hello"
        coordinator.send(Refuse(reason="no place", final=True))
        another.ends(1)
        assert (rig.calls(), lab.station("b")["stale"]) == (["0 fresh 1.00"], False)

    agent = lab.agent("b", *Rig.FLAGS)
    coordinator.welcome().solve(0)
    eventually(lambda: lab.station("b"))
    route = coordinator.route
    start_another_by_mistake()
    coordinator.route = route
    coordinator.bye("converged")
    agent.ends()
    start_another_by_mistake()


@pytest.mark.parametrize("part", ["sink", "source"])
@pytest.mark.slow
def test_a_plugin_that_hangs_holds_up_neither_the_agent_nor_its_end(lab, rig, coordinator, part):
    def meet_the_hang():
        rig.hang(part)
        if part == "sink":
            coordinator.open_epoch(1)
        coordinator.request(Commit(flags=b"\x02", status="converged") if part == "sink" else Epoch(epoch=1))

    def fed_within_two_seconds():
        heard = len(manager.heard)
        for _ in range(10):
            coordinator.send(Ping())
            coordinator.socket.recv_multipart()
            assert not coordinator.socket.poll(200)
            if "WATCHDOG=1" in manager.heard[heard:]:
                return True
        return False

    with closing(ServiceManager()) as manager:
        agent = start_agent(lab, *Rig.FLAGS, "--out", "out", env=manager.environment)
        coordinator.welcome(timeout_s=2.0).solve(0)
        assert "READY=1" in manager.heard
        assert fed_within_two_seconds()
        meet_the_hang()
        fault = coordinator.receive()[0]
        assert f"{part} has not returned for 2 s" in fault.reason
        assert not fault.final
        assert coordinator.open_epoch(2).reason == fault.reason
        assert not fed_within_two_seconds()
        assert lab.station("b")["stale"]
        if part == "source":
            assert rig.calls()[-1] == "0 stale 1.00"
        rig.mend(part)
        eventually(lambda: coordinator.open_epoch(3).kind == "ack")
        assert coordinator.commit().kind == "ack"
        assert rig.calls()[-1] == "3 fresh 1.00"
        meet_the_hang()
        eventually(lambda: rig.is_hanging(part))
        agent.terminate()
        assert "SIGTERM" in coordinator.receive()[0].reason
        assert "taking part again" in agent.ends(130, seconds=20)
        assert lab.station("b")["stale"]
        assert part == "sink" or rig.calls()[-1] == "3 stale 1.00"


def test_a_stop_interrupts_a_plugin_that_waits_and_lets_it_clean_up(lab, coordinator):
    (lab.folder / "slow.py").write_text(
        "import atexit, time\natexit.register(print, 'transmitter off')\n"
        "def apply(release):\n    print('stale:', release.stale, flush=True)\n"
        "    time.sleep(0 if release.stale else 600)"
    )
    agent = start_agent(lab, "s.toml", "--sink", "slow:apply", env=os.environ)  # not forked, so atexit runs
    coordinator.welcome().open_epoch(0)
    coordinator.request(Commit(flags=b"\x02", status="converged"))
    agent.says("stale: False")
    agent.terminate()
    assert agent.ends(130).splitlines()[-2:] == ["stale: True", "transmitter off"]


def test_a_disk_that_stalls_delays_neither_the_sink_nor_the_reply(lab, rig, coordinator):
    (lab.folder / "stalling.py").write_text(
        "import os, rig\napply, replace = rig.apply, os.replace\n"
        "os.replace = lambda *paths: (rig.hang('disk'), replace(*paths))"
    )
    rig.hang("disk")
    agent = lab.agent("b", "--plugin", "rig:read", "--sink", "stalling:apply")
    coordinator.welcome().solve(0)
    eventually(lambda: rig.is_hanging("disk"))
    for epoch in range(1, 5):
        coordinator.solve(epoch)
    assert (len(rig.calls()), lab.station("b")) == (5, {})
    rig.mend("disk")
    coordinator.bye("converged")
    assert (lab.station("b")["epoch"], lab.station("b")["stale"]) == (4, False)
    assert np.sum(np.abs(lab.beams("b")) ** 2) == pytest.approx(1)
    agent.ends()


def test_beams_that_cannot_be_written_are_an_error_at_both_ends(lab, coordinator):
    lab.out.mkdir()
    (lab.out / "stations").touch()
    agent = lab.agent("b")
    coordinator.welcome(continuous=False).solve(0)
    coordinator.request(coordinator.BYE)
    assert "cannot write" in coordinator.receive()[0].reason
    assert "beamformers.npy" in agent.ends(1)


def test_an_agent_outlives_its_terminal_under_nohup(lab, coordinator):
    words = ["nohup", sys.executable, "-m", "vhetnet", "agent", "s.toml", "--name", "b", "--out", "out", "--connect"]
    reader, writer = os.pipe()
    os.close(reader)
    with subprocess.Popen([*words, f"127.0.0.1:{lab.port}"], cwd=lab.folder, stdout=writer, stderr=writer) as agent:
        try:
            os.close(writer)
            coordinator.welcome().solve(0)
            agent.send_signal(signal.SIGHUP)
            coordinator.solve(1)
            coordinator.bye("converged")
            assert agent.wait(30) == 0
        finally:
            agent.kill()
    assert (lab.station("b")["epoch"], lab.station("b")["stale"]) == (1, False)


def test_a_name_that_the_locale_cannot_spell(lab):
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    lab.scenario('users = 2\n[[stations]]\nname = "Tür"')
    keys.generate(lab.folder / "keys", "Tür")
    keys.generate(lab.folder / "keys", "coordinator")
    coordinator = lab.coordinator("--keys", "keys", env=ascii_only)
    where = "--connect", f"127.0.0.1:{lab.port}", "--keys", "keys", "--out", "out"
    lab.start("agent", "s.toml", "--name", "Tür", *where, env=ascii_only).ends()
    coordinator.ends()
    assert lab.beams("Tür").shape == (16, 2)


@pytest.mark.parametrize(
    ("thread", "victim"), [("beams", "output.feed.FeedSink._becomes_overdue"), ("guard", "agent.Agent.watch")]
)
def test_a_thread_that_dies_mutes_the_radio_and_fails_the_agent(lab, coordinator, thread, victim):
    (lab.folder / "breaking.py").write_text(
        "import os, rig, threading, vhetnet.bs_agent.output.feed\nread = rig.read\n"
        f"whole = vhetnet.bs_agent.{victim}\n"
        f"vhetnet.bs_agent.{victim} = lambda *given: 1 / 0 if os.path.exists('break') else whole(*given)\n"
        "threading.Thread(target=lambda: [][0]).start()  # a plug-in's own thread ends nothing"
    )
    Rig(lab.folder)
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with zmq.Context.instance().socket(zmq.PULL) as radio:
        radio.linger, radio.rcvtimeo = 0, 30_000
        radio.connect(endpoint)
        agent = lab.agent("b", "--plugin", "breaking:read", "--sink", f"{endpoint}?socket=push")
        coordinator.welcome().solve(0)
        assert any(radio.recv())
        (lab.folder / "break").touch()
        assert not any(radio.recv())
    assert coordinator.receive()[0].final
    assert agent.wait(30) == 1
    agent.says(f"error: the agent's thread '{thread}' has crashed with ZeroDivisionError")
    assert lab.station("b")["stale"]


def test_a_station_with_a_sink_steers_on_while_its_disk_fails(lab, rig, coordinator):
    lab.out.mkdir()
    (lab.out / "stations").touch()
    agent, epochs = lab.agent("b", *Rig.FLAGS), itertools.count()
    coordinator.welcome()
    eventually(lambda: coordinator.solve(next(epochs)) or "the beams go to the sink alone" in agent.output)
    (lab.out / "stations").unlink()
    coordinator.solve(last := next(epochs))
    coordinator.bye("converged")
    agent.ends()
    assert (rig.calls()[-1], lab.station("b")["epoch"]) == (f"{last} fresh 1.00", last)
