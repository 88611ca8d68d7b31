"""Joining, silence, restart and replay, with no socket or clock. Every run is held to `simulated_run`'s invariants."""

from functools import partial

import numpy as np
import pytest
from simulated_run import TIMEOUT_S, Killed, SimulatedRun

from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.messages import Fault, Ready
from vhetnet.coordinator.network.station_link import MOST_RESTORES
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork

ONCE = {"run.epochs": 1}
PACES = {"endless": {}, "deadline": {"run.deadline_s": 0.4}, "patient": {"run.epochs": 10**6, "run.join_timeout_s": 99}}


@pytest.fixture
def simulated(tmp_path, monkeypatch):
    return partial(SimulatedRun, tmp_path, monkeypatch)


def in_memory(run, settings=None):
    scenario = run.scenario if settings is None else build_scenario({"users": 3}, run.settings | settings)
    return MemoryNetwork(scenario, metered=True).epoch()


def once_at(agent, wanted, action):
    """At the agent's next request of this kind or number, do something, which may give the reply."""

    def intercept(request, number):
        if wanted in (request.kind, number):
            agent.intercept = lambda *_: None
            return action()
        return None

    agent.intercept = intercept


def strike(run):
    """One fault, of a kind, at a station and for a time that the run's seed decides."""
    random = run.random
    agent, seconds = random.choice(run.agents[:3]), random.uniform(0, 2 * TIMEOUT_S)
    request = random.choice(["epoch", "prices", "proposal", "commit", "evaluate"])

    def away(leave):
        leave()
        run.after(seconds, agent.start)

    def doubled():
        run.after(seconds, run.second_agent(agent.name).kill)

    at_station = [
        agent.start,
        agent.hang_up,
        agent.repeat_last_reply,
        doubled,
        partial(away, agent.kill),
        partial(away, agent.stop),
        partial(agent.pause, seconds),
        partial(agent.cut, seconds),
    ]
    at_request = [*at_station, partial(agent.work, seconds), partial(Fault, reason="no channel", final=False)]
    at_coordinator = [partial(run.end_coordinator, how, seconds) for how in (Killed, KeyboardInterrupt, "disk")]
    at_coordinator.append(partial(setattr, run, "paused_until", run.now + seconds))
    where = random.random()
    if where < 0.45:
        once_at(agent, request, random.choice(at_request))
    else:
        random.choice(at_station if where < 0.8 else at_coordinator)()


def weather(simulated, seed, faults):
    method = {"method": "admm", "admm.max_rounds": 4} if seed % 2 else {"price.max_rounds": 3}
    run = simulated(list(PACES.values())[seed % 3] | method, "abc", seed)

    def script():
        yield run.next_epoch()
        for _ in range(faults):
            yield run.random.expovariate(1.2)
            strike(run)
        for agent in run.agents:
            agent.intercept = lambda *_: None
        yield 4 * TIMEOUT_S
        for agent in run.agents[:3]:
            if not agent.alive:  # a second agent had its name, and it was refused
                assert "already running" in agent.refusal
                agent.start()
        yield run.next_epoch()
        yield lambda: run.status()["well"]

    run.play(script())


@pytest.mark.parametrize("seed", range(6))
def test_the_invariants_hold_under_a_seeded_sequence_of_faults(simulated, seed):
    weather(simulated, seed, faults=25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 16))
def test_the_invariants_hold_under_many_more(simulated, seed):
    weather(simulated, seed, faults=40)


@pytest.mark.parametrize("method", ["admm", "price", "compressed"])
def test_an_agent_that_restarts_at_every_request_ends_with_the_same_beams_and_bytes(simulated, method):
    run = simulated(ONCE | {"method": method, "admm.max_rounds": 8, "price.max_rounds": 8})
    victim, seen = run.agents[1], set()

    def restart_at_each_new(request, number):
        if number not in seen and request.kind != "bye":
            seen.add(number)
            victim.start()

    victim.intercept = restart_at_each_new
    run.play()
    expected, result = in_memory(run), run.result()
    assert len(run.events("restored")) == len(seen) >= 5
    assert result["pf"] == pytest.approx(expected.record["pf"], abs=1e-9)
    np.testing.assert_allclose(victim.releases[-1].beams, expected.beams[1])
    for count in ("messages", "scalars", "wire_bytes"):
        assert total(result["traffic"], count, "optimization") == total(
            expected.record["traffic"], count, "optimization"
        )


def test_an_agent_that_keeps_crashing_at_one_request_is_given_up(simulated):
    run = simulated(ONCE)
    run.agents[1].intercept = lambda request, _: run.agents[1].start() if request.kind == "start" else None
    run.play()
    assert (len(run.events("restored")), run.result()["missing_stations"]) == (MOST_RESTORES, ["b"])


def test_an_agent_that_returns_with_another_channel_gets_no_commit(simulated):
    run = simulated(ONCE)
    once_at(run.agents[1], "commit", partial(run.agents[1].start, seed=9))
    run.play()
    assert (run.result()["status"], run.agents[1].releases) == ("degraded", [])
    assert any("another channel" in line["text"] for line in run.log("events"))


def test_past_its_bound_the_replay_is_dropped_and_the_agent_waits_for_the_next_epoch(simulated):
    run = simulated({"run.epochs": 3, "run.replay_mb": 0.001, "run.interval_s": 2})
    once_at(run.agents[1], 5, run.agents[1].hang_up)
    run.play()
    assert ([record["missing_stations"] for record in run.epochs], run.events("restored")) == ([["b"], [], []], [])


@pytest.mark.parametrize("kind", ["epoch", "prices", "commit"])
def test_the_rest_solve_again_without_a_silent_agent(simulated, kind):
    run = simulated(ONCE)
    once_at(run.agents[1], kind, partial(run.agents[1].pause, 99))
    run.play()
    alone = in_memory(run, {"stations": [run.scenario.stations[0].model_dump(exclude_none=True)]})
    assert (run.result()["status"], run.result()["missing_stations"]) == ("degraded", ["b"])
    assert run.result()["pf"] == pytest.approx(alone.record["pf"])
    np.testing.assert_allclose(run.agents[0].releases[-1].beams, alone.beams[0])
    assert run.events("lost") == [("lost", "b")]


@pytest.mark.parametrize(("share", "lost"), [(0.5, []), (1.5, [("lost", "b")])])
def test_silence_is_borne_up_to_the_timeout(simulated, share, lost):
    run = simulated(ONCE)
    once_at(run.agents[1], "prices", partial(run.agents[1].cut, share * TIMEOUT_S))
    run.play()
    assert run.events("lost") == lost


def test_a_replayed_reply_is_refused_and_changes_no_result(simulated):
    run = simulated(ONCE)
    once_at(run.agents[1], "prices", run.agents[1].repeat_last_reply)
    run.play()
    assert "stale or replayed" in run.agents[1].refusal
    assert run.result()["pf"] == pytest.approx(in_memory(run).record["pf"], abs=1e-9)
    assert run.result()["status"] == "converged"


def test_a_long_computation_is_not_mistaken_for_a_fault(simulated):
    run = simulated(ONCE)
    once_at(run.agents[1], "prices", partial(run.agents[1].work, 5 * TIMEOUT_S))
    run.play()
    assert (run.result()["status"], run.events("lost", "restored", "disconnected")) == ("converged", [])
    assert total(run.result()["traffic"], "messages", "keepalive") > 0


def test_an_agent_that_answers_pings_but_not_its_request_is_lost(simulated):
    run = simulated(ONCE)
    forgetful = run.agents[1]
    take = forgetful.take
    forgetful.take = lambda cable, payload: None if payload and b"prices" in payload else take(cable, payload)
    run.play()
    assert run.events("lost") == [("lost", "b")]


@pytest.mark.parametrize("first_answers", [True, False])
def test_a_second_agent_takes_over_only_from_one_that_is_silent(simulated, first_answers):
    run = simulated({})
    first = run.agents[1]

    def script():
        yield run.next_epoch()
        if not first_answers:
            first.pause(99)
        second = run.second_agent("b")
        yield lambda: second.releases or not second.alive
        assert bool(second.releases) != first_answers
        assert first_answers == ("already running" in (second.refusal or ""))
        yield run.next_epoch()

    run.play(script())
    assert {record["status"] for record in run.epochs} == {"converged"}


def test_an_agent_that_is_stopped_killed_or_paused_holds_nobody_up(simulated):
    run = simulated({"run.timeout_s": 3600, "run.deadline_s": 5})
    agent = run.agents[1]

    def script():
        for leave, state in ((agent.stop, "left"), (agent.kill, "disconnected")):
            yield run.next_epoch()
            leave()
            yield run.next_epoch(missing="b")
            yield lambda state=state: run.status()["stations"]["b"]["state"] == state
            assert not run.status()["well"]
            agent.start()
        yield run.next_epoch()
        once_at(agent, "epoch", partial(agent.work, 8))
        yield lambda: run.status()["stations"]["b"]["state"] == "late"
        for _ in range(3):
            yield run.next_epoch(missing="b")
        yield run.next_epoch()

    run.play(script())
    assert run.events("late", "serving") == [("late", "b"), ("serving", "b")]


def test_a_deadline_commits_the_same_round_everywhere(simulated):
    run = simulated(ONCE | {"method": "admm", "run.deadline_s": 1, "admm.objective_tolerance": 1e-12})
    once_at(run.agents[1], 6, partial(run.agents[1].work, 1.5))
    run.play()
    stations = [station.model_dump(exclude_none=True) for station in run.scenario.stations]
    three_rounds = in_memory(run, {"stations": stations, "admm.max_rounds": 3})
    assert (run.result()["status"], run.events("refused")) == ("deadline", [])
    for agent, beams in zip(run.agents, three_rounds.beams, strict=True):
        np.testing.assert_allclose(agent.releases[0].beams, beams)


def test_a_station_whose_faults_are_slow_is_not_waited_for_again(simulated):
    run = simulated({})
    sick = run.agents[1]
    sick.intercept = lambda *_: sick.work(10) or Fault(reason="no channel", final=False)

    def script():
        yield run.next_epoch(missing="b")
        yield 5
        assert len(run.epochs) > 3
        assert run.status()["stations"]["b"]["last_error"] == "no channel"
        sick.intercept = lambda *_: None
        yield run.next_epoch()

    run.play(script())
    assert run.events("sitting out", "serving") == [("sitting out", "b"), ("serving", "b")]


def test_a_station_that_fails_at_every_commit_rests_in_between(simulated):
    run, failed_in = simulated({}), []

    def fail_at_commit(request, _):
        if request.kind == "commit":
            failed_in.append(len(run.epochs))
            return Fault(reason="the sink has failed", final=False)
        return None

    run.agents[1].intercept = fail_at_commit
    run.play(iter([lambda: len(failed_in) == 2]))
    assert failed_in[1] - failed_in[0] > 2


def test_a_run_outlasts_an_outage_and_resumes_without_a_missing_radio(simulated):
    run = simulated({"run.join_timeout_s": 1})

    def script():
        yield run.next_epoch()
        for agent in run.agents:
            agent.kill()
        yield lambda: run.status()["state"] == "waiting"
        yield 5
        run.agents[0].start()
        yield run.next_epoch(missing="b")
        run.end_coordinator(KeyboardInterrupt, down_s=1)
        yield 1
        yield run.next_epoch(missing="b")

    run.play(script())
    assert any("no agent has joined as 'b'" in line["text"] for line in run.log("events"))


@pytest.mark.parametrize("pace", ["endless", "patient"])
def test_agents_outlast_a_coordinator_whose_disk_fills(simulated, pace):
    run = simulated(PACES[pace])

    def script():
        yield run.next_epoch()
        run.end_coordinator("disk", down_s=3)
        yield 2
        assert run.failures == ["no space left on device"]
        assert all(agent.alive and agent.stale for agent in run.agents)
        yield run.next_epoch()

    run.play(script())


def test_a_run_is_not_well_while_a_station_has_an_implausible_snr(simulated):
    run = simulated({})
    agent = run.agents[1]

    def at_the_scale_of_an_adc(request, _):
        if request.kind == "epoch":
            agent.station.answer(request)
            return Ready(implausible_snr_db=233)
        return None

    def script():
        agent.intercept = at_the_scale_of_an_adc
        yield run.next_epoch()
        yield 1
        assert (run.status()["well"], run.status()["problems"]) == (False, ["implausible SNR: 'b'"])
        assert "233 dB at 'b'" in run.status()["warnings"][0]
        agent.intercept = lambda *_: None
        yield lambda: run.status()["well"]

    run.play(script())
