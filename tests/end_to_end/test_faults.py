"""Agents and coordinators that die, stall and get cut off."""

import resource
import signal

import numpy as np
import pytest
from support import ENDLESS, SMALL, eventually

from vhetnet.coordinator.records.traffic import total

CONTINUOUS = *ENDLESS, "--set", "run.timeout_s=1.5"


def last_epoch(lab):
    return (lab.log("epochs") or [{}])[-1]


@pytest.mark.parametrize(
    ("method", "more"),
    [pytest.param("admm", {}, marks=pytest.mark.slow), ("admm", {"quantize": True}), ("price", {}), ("compressed", {})],
)
def test_an_agent_that_restarts_at_every_request_is_restored(lab, method, more):
    settings = {"method": method, "admm.max_rounds": 12} | more
    lab.agent("a", "--share-channel")
    coordinator = lab.coordinator(
        *(word for item in settings.items() for word in ("--set", "{}={}".format(*item).lower()))
    )
    died_at, request = 0, None
    while request is None or request.kind != "bye":
        peer = lab.peer().join(3 if more else 0)
        request, died_at = peer.serve(lambda _, number, last=died_at: number > last)
        peer.close()
    expected = lab.in_memory(settings, metered=True)
    assert coordinator.ends(3 if expected.record["status"] == "round_limit" else 0).count("restoring") >= 5
    assert lab.result()["pf"] == pytest.approx(expected.record["pf"], abs=1e-9)
    np.testing.assert_allclose(peer.releases[-1].beams, expected.beams[1])
    assert lab.result()["traffic"]["a"]["up"]["scalars"] == expected.record["traffic"]["a"]["up"]["scalars"]


def test_a_killed_process_is_restored(lab):
    coordinator, _, victim = lab.coordinator("--set", "macro.backhaul.delay_ms=40"), lab.agent("a"), lab.agent("b")
    eventually(lambda: len(lab.log("rounds")) >= 2)
    victim.kill()
    lab.agent("b").ends()
    assert "has restarted" in coordinator.ends()
    assert lab.result()["pf"] == pytest.approx(lab.in_memory().record["pf"], abs=1e-9)


def test_an_agent_that_returns_with_another_channel_gets_no_commit(lab):
    lab.agent("a")
    coordinator, first = lab.coordinator(), lab.peer().join()
    first.serve(lambda request, _: request.kind == "commit")
    first.close()
    second = lab.peer().join()
    second.station.accept(second.station.terms.model_copy(update={"seed": 9}))
    assert second.serve()[0].status == "degraded"
    second.close()
    assert "another channel" in coordinator.ends(5)
    assert second.releases == []


@pytest.mark.parametrize("kind", ["epoch", "proposal", "commit"])
def test_the_rest_solve_again_without_a_silent_agent(lab, kind):
    lab.agent("a")
    coordinator = lab.coordinator("--set", "run.timeout_s=1.5")
    lab.peer().join().serve(lambda request, _: request.kind == kind)
    assert "Solved without: b" in coordinator.ends(5)
    alone = lab.in_memory({"stations": [{"name": "a", "antennas": 4, "position_m": [1000, 2000, 25]}]})
    assert (lab.result()["status"], lab.result()["pf"]) == ("degraded", pytest.approx(alone.record["pf"]))
    np.testing.assert_allclose(lab.beams("a"), alone.beams[0])


@pytest.mark.parametrize("fault", ["stopped", "partition"])
def test_an_agent_that_is_gone_rejoins(lab, fault):
    (lab.folder / "rig.py").write_text("def apply(r):\n    print('sink:', r.stale, flush=True)")
    coordinator, relay = lab.coordinator(*CONTINUOUS), lab.relay()
    coordinator.says("listening")
    lab.agent("a")
    agent = lab.agent("b", "--sink", "rig:apply", port=relay.port)
    lab.reaches("converged")
    relay.cut = fault == "partition"
    agent.send_signal(signal.SIGSTOP if fault == "stopped" else signal.SIGCONT)
    assert lab.reaches("degraded")["missing_stations"] == ["b"]
    if fault == "partition":
        eventually(lambda: lab.station("b")["stale"])
    relay.cut = False
    agent.send_signal(signal.SIGCONT)
    agent.says("sink: True")
    lab.reaches("converged")
    eventually(lambda: not lab.station("b")["stale"])
    coordinator.terminate()
    coordinator.ends()
    assert set(lab.result()["epochs_by_status"]) == {"converged", "degraded"}


@pytest.mark.slow
def test_a_long_wait_is_not_mistaken_for_a_fault(lab):
    lab.run("--method", "mrt", "--set", "run.timeout_s=1", "--set", "stations.b.backhaul.delay_ms=600").ends()
    assert total(lab.result()["traffic"], "messages", "keepalive") > 0


def test_a_killed_coordinator_loses_no_epoch(lab):
    first, agents = lab.coordinator(*CONTINUOUS, "--resume"), [lab.agent(name) for name in "ab"]
    eventually(lambda: last_epoch(lab).get("epoch", 0) > 5)
    first.kill()
    first.wait()
    before = lab.log("epochs")
    assert before[-1]["epoch"] >= lab.station("a")["epoch"] - 1
    for name in ("wire", "epochs"):
        with (lab.out / f"{name}.jsonl").open("a") as log:
            log.write('{"epoch":')
    eventually(lambda: lab.station("a")["stale"])
    assert "another `seed`" in lab.coordinator(*CONTINUOUS, "--resume", "--seed", 3).ends(2)
    lab.coordinator(*CONTINUOUS, "--resume", "--epochs", len(before) + 5).ends()
    for agent in agents:
        agent.ends()
    after = lab.log("epochs")
    assert after[: len(before)] == before
    assert [line["epoch"] for line in after] == list(range(len(before) + 5)) == list(range(lab.result()["epochs"]))
    assert total(lab.result()["traffic"], "wire_bytes") == sum(line["wire_bytes"] for line in lab.log("wire"))


def small_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))


def test_agents_outlast_a_coordinator_whose_disk_fills(lab):
    agents = lab.agents()
    assert "free some space" in lab.coordinator(*CONTINUOUS, "--resume", preexec_fn=small_disk).ends(1)
    agents.says("waiting for the coordinator")
    epochs = lab.result()["epochs"] + 2
    lab.coordinator(*CONTINUOUS, "--resume", "--epochs", epochs).ends()
    agents.ends()
    assert [line["epoch"] for line in lab.log("epochs")] == list(range(epochs))


def test_a_disk_that_fills_is_a_clear_error(lab):
    assert "free some space" in lab.run("--epochs", 0, preexec_fn=small_disk).ends(1)
    assert lab.result()["status"] == "failed"
    assert lab.result()["epochs"] >= len(lab.log("epochs")) > 0


def test_a_deadline_commits_the_same_round_everywhere(lab):
    lab.scenario(SMALL + "[run]\ndeadline_s = 1.5\n[admm]\nobjective_tolerance = 1e-12")
    lab.agent("a")
    coordinator, slow = lab.coordinator(), lab.peer().join()
    late, number = slow.serve(lambda _, number: number == 6)
    commit, commit_number = slow.receive()
    assert (commit.kind, commit.status, slow.releases) == ("commit", "deadline", [])
    slow.send(slow.station.answer(late), number)
    slow.send(slow.station.answer(commit), commit_number)
    slow.serve()
    slow.close()
    assert "refused" not in coordinator.ends()
    three_rounds = lab.in_memory({"admm.max_rounds": 3})
    np.testing.assert_allclose(lab.beams("a"), three_rounds.beams[0])
    np.testing.assert_allclose(slow.releases[0].beams, three_rounds.beams[1])


@pytest.mark.parametrize("method", ["admm", "price"])
def test_an_epoch_cut_short_still_warms_the_next(lab, method):
    lab.scenario(SMALL + "[run]\ndeadline_s = 1\nepochs = 2\n[price]\ntolerance = 1e-12")
    lab.agent("a"), lab.coordinator("--method", method)
    peer = lab.peer().join()
    late, number = peer.serve(lambda _, number: number == 4)
    commit, commit_number = peer.receive()
    peer.send(peer.station.answer(late), number)
    peer.send(peer.station.answer(commit), commit_number)
    assert peer.serve(lambda request, _: request.phase == "optimization")[0].kind == "prices"
