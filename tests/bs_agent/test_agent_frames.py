"""An agent's process under `track`, and with ZeroMQ feeds to and from its radio."""

import signal
from contextlib import closing

import numpy as np
import pytest
import zmq
from agent_support import Rig, ScriptedCoordinator
from support import eventually, free_port, gaussian

ONE = 'users = 4\nmethod = "track"\n[track]\nframes = 5\n[run]\ntimeout_s = 2\n[[stations]]\nname = "b"\nantennas = 6\n'
DRIVER = """
import os, time, rig

replace = os.replace
os.replace = lambda *paths: (rig.hang("disk"), replace(*paths))

def read(station, frame):
    time.sleep(0.002)
    return rig.read(station, frame)

def apply(release):
    if not release.stale:
        rig.opened_at_import.execute("select 1")
    if os.path.exists("refuse"):
        raise OSError("the DAC is off")
    with open("sink.log", "a") as log:
        log.write(f"{release.frame} {release.prices_age_s or 0} {release.stale}\\n")
"""


@pytest.fixture
def rig(lab):
    (lab.folder / "driver.py").write_text(DRIVER)
    return Rig(lab.folder)


@pytest.mark.slow
def test_frames_go_on_without_the_disk_and_the_coordinator(lab, rig):
    def last():
        frame, age_s, stale = ["0 0 False", *rig.calls()[:-1]][-1].split()
        return int(frame), float(age_s), stale == "True"

    lab.scenario(ONE)
    coordinator = lab.coordinator("--epochs", 0)
    agent = lab.agent("b", "--plugin", "driver:read", "--sink", "driver:apply")
    eventually(lambda: len(lab.log("epochs")) > 2)
    rig.hang("disk")
    eventually(lambda: rig.is_hanging("disk"))
    coordinator.kill()
    agent.says("waiting for the coordinator")
    cut_off_at = last()[0]
    eventually(lambda: last()[0] > cut_off_at + 100 and last()[1] > 2.5)
    assert not any(call.endswith("True") for call in rig.calls())
    rig.mend("disk")
    rig.hang("source")
    eventually(lambda: rig.calls()[-1].endswith("True"))
    rig.mend("source")
    coordinator = lab.coordinator("--epochs", 0, "--resume")
    eventually(lambda: last()[1] < 1 and not last()[2])
    (lab.folder / "refuse").touch()
    coordinator.says("the DAC is off")
    (lab.folder / "refuse").unlink()
    agent.says("taking part again")
    agent.send_signal(signal.SIGTERM)
    agent.ends(130)
    assert rig.calls()[-1].endswith("True")


def test_the_sink_gets_every_frame_of_a_simulation(lab, rig):
    lab.scenario(ONE + 'sink = "driver:apply"\n[model]\nspeed_mps = 1.4')
    lab.run("--epochs", 3, "--set", "run.timeout_s=30").ends()
    frames = [int(call.split()[0]) for call in rig.calls()]
    assert frames == list(range(lab.station("b")["frame"] + 1))
    assert len(frames) >= 15
    assert not lab.station("b")["stale"]


@pytest.mark.parametrize("method", ["mrt", "track"])
def test_flags_connect_an_agent_to_its_radio_by_feeds(lab, method):
    channel = (gaussian(np.random.default_rng(0), 6, 1) * 1e-5).astype(np.complex64)
    lab.scenario(ONE.replace("users = 4", "users = 1"))
    with zmq.Context() as context, context.socket(zmq.PUB) as estimates, context.socket(zmq.SUB) as beams:

        def exchange():
            estimates.send(channel.tobytes())
            return np.frombuffer(beams.recv(), np.complex64) if beams.poll(5) else None

        port_in, port_out = estimates.bind_to_random_port("tcp://127.0.0.1"), free_port()
        estimates.linger = beams.linger = 0
        beams.subscribe(b"")
        beams.connect(f"tcp://127.0.0.1:{port_out}")
        lab.coordinator("--epochs", 0, "--method", method)
        flags = "--stream", f"tcp://127.0.0.1:{port_in}", "--shape", "6,1", "--sink", f"tcp://127.0.0.1:{port_out}"
        agent = lab.agent("b", *flags, "--power-dbm", 30, scenario=())
        sent = eventually(lambda: [] if (got := exchange()) is None else [got])[0]
        assert abs(np.vdot(channel, sent)) == pytest.approx(np.linalg.norm(channel), rel=1e-4)
        agent.terminate()
        eventually(lambda: (got := exchange()) is not None and not got.any())
        agent.ends(130)


@pytest.mark.slow
def test_a_feed_that_is_not_on_a_loopback_address_needs_insecure(lab):
    address = f"tcp://lo:{free_port()}"  # by the name of the interface, which the rule cannot vouch for
    assert "--insecure" in lab.agent("b", "--sink", address).ends(2)
    assert "--insecure" in lab.agent("b", "--stream", f"{address}?bind=true", "--shape", "6,4").ends(2)
    lab.scenario(ONE + f'sink = "{address}"')
    assert "--insecure" in lab.run("--method", "mrt").ends(2)
    lab.run("--method", "mrt", "--insecure").ends()


def test_a_silent_radio_is_muted_without_a_coordinator(lab):
    """The coordinator's timeout is far longer than the test waits, so only the feed's own silence can mute."""
    lab.scenario(ONE)
    with zmq.Context() as context, context.socket(zmq.PUB) as estimates, context.socket(zmq.SUB) as beams:

        def exchange():
            estimates.send((np.eye(6, 4, dtype=np.complex64) * 1e-5).tobytes())
            return beams.poll(5) and any(beams.recv())

        port_in, port_out = estimates.bind_to_random_port("tcp://127.0.0.1"), free_port()
        estimates.linger = beams.linger = 0
        beams.subscribe(b"")
        beams.connect(f"tcp://127.0.0.1:{port_out}")
        flags = "--stream", f"tcp://127.0.0.1:{port_in}", "--shape", "6,4", "--sink", f"tcp://127.0.0.1:{port_out}"
        agent = lab.agent("b", *flags)
        with closing(ScriptedCoordinator(lab.port)) as coordinator:
            coordinator.welcome(method="track", timeout_s=600.0)
            eventually(exchange)
        agent.says("waiting for the coordinator")
        eventually(exchange)
        eventually(lambda: beams.poll(5) and not any(beams.recv()))
        agent.says("the last beams are now stale")
        eventually(exchange)


@pytest.mark.parametrize("has_axis", [False, True])
def test_feeds_carry_users_with_two_antennas(lab, has_axis):
    """Each receive antenna hears a station's antenna of its own, so each column's beam must lie on that one."""
    heard_antenna = np.array([[3, 0], [5, 2]])  # by user and by its antenna
    channel = (np.eye(6, dtype=np.complex64) * 1e-5)[heard_antenna]
    layout = 'shape = [2, 2, 6], axes = "user,user_antenna,antenna"' if has_axis else "shape = [6, 4]"
    frame = (channel if has_axis else channel.reshape(4, 6).T).tobytes()
    with zmq.Context() as context, context.socket(zmq.PUB) as estimates, context.socket(zmq.SUB) as beams:
        port_in, port_out = estimates.bind_to_random_port("tcp://127.0.0.1"), free_port()
        estimates.linger = beams.linger = 0
        beams.subscribe(b"")
        beams.connect(f"tcp://127.0.0.1:{port_out}")
        lab.scenario(
            'users = 2\nuser_antennas = 2\nmethod = "price"\n[[stations]]\nname = "b"\n'
            f'csi = {{ stream = "tcp://127.0.0.1:{port_in}", {layout} }}\nsink = "tcp://127.0.0.1:{port_out}"'
        )
        run = lab.run("--no-report", "--set", "run.timeout_s=60")
        eventually(lambda: estimates.send(frame) or run.poll() is not None)
        run.ends()
        assert beams.poll(30_000)
        sent = np.frombuffer(beams.recv(), np.complex64).reshape(6, 4)
    for weights in (sent, lab.beams("b")):
        assert np.abs(weights).argmax(0).tolist() == heard_antenna.ravel().tolist()
    assert len(lab.result()["se"]) == 2
