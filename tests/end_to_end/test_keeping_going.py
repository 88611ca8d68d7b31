"""A continuous run serves whichever stations are well, whatever the others do."""

import signal
import time

import numpy as np
import pytest
from support import ENDLESS, SMALL, eventually, gaussian

from vhetnet.common.wire import keys
from vhetnet.common.wire.messages import Fault, Pong

PATIENT = "--set", "run.timeout_s=3600"
"""A run that waited for a sick station would not go on within any test."""


def test_a_run_outlasts_an_outage_and_resumes_without_a_missing_radio(lab):
    first, agents = lab.coordinator(*ENDLESS, "--resume", "--wait", 0), lab.agents()
    lab.reaches("converged")
    first.terminate()
    first.ends()
    second = lab.coordinator(*ENDLESS, "--resume", "--wait", 0.2)
    lab.reaches("converged")
    agents.kill()
    lab.status(lambda status: status["state"] == "waiting")
    time.sleep(0.5)
    lab.agent("a")
    assert lab.reaches("degraded")["missing_stations"] == ["b"]
    second.terminate()
    second.ends(5)
    lab.coordinator(*ENDLESS, "--resume", "--wait", 0).says("no agent has joined as 'b'")
    assert lab.reaches("degraded")["missing_stations"] == ["b"]


def test_a_reply_that_is_on_its_way_when_the_coordinator_stops_is_counted(lab):
    waits_long = "import vhetnet.coordinator.network.transport as transport; transport.LAST_REPLIES_S = 60"
    coordinator, _ = lab.coordinator(*ENDLESS, *PATIENT, prelude=waits_long), lab.agent("a")
    slow = lab.peer().join()
    request, number = slow.serve(lambda request, _: request.kind == "prices" and lab.log("epochs"))
    coordinator.terminate()
    time.sleep(0.3)
    slow.send(slow.station.answer(request), number)
    coordinator.ends()
    assert [line["kind"] for line in lab.log("wire") if line["station"] == "b"][-2:] == ["prices", "report"]


def test_an_agent_that_is_stopped_killed_or_paused_holds_nobody_up(lab):
    lab.coordinator(*ENDLESS, *PATIENT, "--deadline", 5), lab.agent("a")
    for number, state in ((signal.SIGTERM, "left"), (signal.SIGKILL, "disconnected")):
        agent = lab.agent("b")
        lab.reaches("converged", epochs=2)
        agent.send_signal(number)
        assert lab.reaches("degraded")["missing_stations"] == ["b"]
        assert not lab.status(lambda status, state=state: status["stations"]["b"]["state"] == state)["well"]
    paused = lab.peer().join()
    request, number = paused.serve(lambda request, _: request.kind == "epoch")
    lab.status(lambda status: status["stations"]["b"]["state"] == "late")
    lab.reaches("degraded", epochs=3)
    paused.send(paused.station.answer(request), number)
    paused.serve(lambda *_: ("serving", "b") in lab.events("serving"))


def test_a_station_whose_faults_are_slow_is_not_waited_for_again(lab):
    lab.coordinator(*ENDLESS, *PATIENT), lab.agent("a")
    sick = lab.peer().join()
    number = sick.receive()[1]
    time.sleep(0.6)
    sick.send(Fault(reason="no channel", final=False), number)
    request, number = sick.receive()
    lab.reaches("degraded", epochs=5)
    assert lab.status()["stations"]["b"]["last_error"] == "no channel"
    sick.send(sick.station.answer(request), number)
    sick.serve(lambda *_: lab.events("serving"))
    assert lab.events("sitting out", "serving") == [("sitting out", "b"), ("serving", "b")]


def test_a_station_that_fails_at_every_commit_rests_in_between(lab):
    lab.coordinator(*ENDLESS, *PATIENT), lab.agent("a")
    sick, epochs = lab.peer().join(), []
    for _ in range(2):
        number = sick.serve(lambda request, _: request.kind == "commit")[1]
        epochs.append(len(lab.log("epochs")))
        time.sleep(0.2)
        sick.send(Fault(reason="the sink has failed", final=False), number)
    assert epochs[1] - epochs[0] > 1


@pytest.mark.slow
def test_a_link_that_moves_data_is_alive(lab):
    """The channel goes up, and the beams come down, in twice the timeout each."""
    np.save(lab.folder / "h.npy", gaussian(np.random.default_rng(0), 2048, 4) * 1e-6)
    lab.scenario('users = 4\nevaluate = false\nstations = [{ name = "a", csi = "h.npy" }]')
    coordinator, relay = lab.coordinator("--method", "centralized-rzf", "--set", "run.timeout_s=1"), lab.relay(65_000)
    lab.agent("a", "--share-channel", port=relay.port)
    coordinator.ends()
    assert lab.result()["time_to_beams_seconds"] > 4
    assert lab.events("lost", "restored", "disconnected") == []


@pytest.mark.parametrize("restarted", [False, True])
def test_a_late_reply_on_the_old_connection_does_not_make_an_agent_its_own_duplicate(lab, restarted):
    lab.agent("a")
    coordinator, old = lab.coordinator("--method", "price", "--set", "run.timeout_s=2"), lab.peer().join()
    request, number = old.serve(lambda request, _: request.kind == "prices")
    new = lab.peer()
    new.send((new if restarted else old).station.hello())
    if restarted:
        while old.next_message()[0].kind != "ping":
            pass
    else:
        assert new.socket.poll(30_000)
    old.send(Pong(busy=True))
    old.send(old.station.answer(request), number)
    new.station.accept(new.receive()[0])
    new.serve()
    new.close()
    coordinator.ends()
    assert lab.result()["pf"] == pytest.approx(lab.in_memory({"method": "price"}).record["pf"])


@pytest.mark.slow
def test_the_number_of_subcarriers_is_that_of_most_stations_and_not_of_the_first(lab):
    for name, subcarriers in (("a", 2), ("b", 2), ("c", 3)):
        np.save(lab.folder / f"{name}.npy", gaussian(np.random.default_rng(subcarriers), 4, 2, subcarriers) * 1e-6)
    csi = 'axes = ["antenna", "user", "subcarrier"]'
    lab.scenario(
        "users = 2\n" + "".join(f'[[stations]]\nname = "{n}"\ncsi = {{ file = "{n}.npy", {csi} }}\n' for n in "abc")
    )
    flags = *ENDLESS, "--resume", "--wait", 3
    first, wrong = lab.coordinator(*flags), lab.agent("c")
    wrong.says("joined")
    lab.agent("a"), lab.agent("b")
    assert "has 3 subcarriers, but the run has 2" in wrong.ends(1)
    eventually(lambda: lab.log("epochs") and lab.log("epochs")[-1]["missing_stations"] == ["c"])
    first.kill()
    first.wait()
    lab.coordinator(*flags)
    assert "has 3 subcarriers, but the run has 2" in lab.agent("c").ends(1)
    assert lab.reaches("degraded")["missing_stations"] == ["c"]


def test_a_resume_adds_and_revokes_stations(lab):
    for name in ("coordinator", "a", "b", "c"):
        keys.generate(lab.folder / "keys", name)
    (lab.folder / "keys/coordinator.key").chmod(0o644)
    flags = *ENDLESS, "--resume", "--keys", "keys"
    coordinator, agents = lab.coordinator(*flags), {name: lab.agent(name, "--keys", "keys") for name in "ab"}
    coordinator.says("chmod 600")
    lab.reaches("converged")

    def restarted(coordinator):
        coordinator.terminate()
        coordinator.wait()
        return lab.coordinator(*flags)

    third = '[[stations]]\nname = "c"\nantennas = 4\n'
    lab.scenario(SMALL + third)
    coordinator, agents["c"] = restarted(coordinator), lab.agent("c", "--keys", "keys")
    eventually(lambda: set(lab.log("epochs")[-1].get("power_w", ())) == {"a", "b", "c"})
    lab.scenario(SMALL.replace('[[stations]]\nname = "a"\nantennas = 4\n', "") + third)
    coordinator = restarted(coordinator)
    assert "refuses this agent's key" in agents["a"].ends(1)
    assert set(lab.reaches("converged")["power_w"]) == {"b", "c"}
    coordinator.terminate()
    coordinator.ends()
    changes = [(change["event"], change["station"]) for change in lab.result()["changes"]]
    assert changes == lab.events("added", "revoked") == [("added", "c"), ("revoked", "a")]
    assert lab.result()["traffic"]["a"]["up"]["wire_bytes"] > 0


def test_past_its_bound_the_replay_log_is_dropped_and_a_restarted_agent_waits_for_the_next_epoch(lab):
    lab.agent("a")
    coordinator = lab.coordinator("--method", "price", "--epochs", 2, "--set", "run.replay_mb=0.001")
    first = lab.peer().join()
    first.serve(lambda _, number: number == 5)
    second = lab.peer()
    second.station = first.station
    assert second.join().serve()[0].status == "converged"
    second.close()
    assert "restoring" not in coordinator.ends()
    assert [line["missing_stations"] for line in lab.log("epochs")] == [["b"], []]
