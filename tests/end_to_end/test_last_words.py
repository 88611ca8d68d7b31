"""When a coordinator has refused or ended a run, an agent's last words are the cause, however late it came."""

import pytest
from support import eventually

from vhetnet.common.wire.keys import generate

PATIENT = "import vhetnet.launch.farewell as farewell; farewell.LOCAL_STAY_S = 60"
"""So that a busy machine cannot make an agent too late. The coordinator still ends once all have heard."""


def last_words(agent, code=1):
    return agent.ends(code).splitlines()[-1]


def test_an_agent_that_comes_after_the_failure_hears_its_cause(lab):
    coordinator = lab.coordinator("--method", "joint-track", prelude=PATIENT)
    lab.agent("a").ends(2)
    coordinator.says("error: ")
    assert "the run has failed: station 'a' reports" in (said := last_words(lab.agent("b")))
    assert "--share-channel" in said
    assert coordinator.ends(1, seconds=30).count("error: ") == 1


@pytest.mark.parametrize("with_keys", [False, True])
def test_agents_outwait_a_coordinator_that_cannot_start_and_else_give_its_reason(lab, with_keys):
    keys = ["--keys", "keys"] * with_keys
    if with_keys:
        (lab.folder / "keys").mkdir()
        for name in "coordinator", "a", "b":
            generate(lab.folder / "keys", name)
    refusing = lab.coordinator("--set", "objective=max-min", *keys, prelude=PATIENT)
    refusing.says("error: ")
    waiting = lab.agent("a", "--wait", 0, *keys)
    waiting.says("admm cannot serve")
    assert "it cannot start: method admm cannot serve `objective" in last_words(lab.agent("b", "--wait", 2, *keys))
    refusing.ends(2, seconds=30)
    lab.agent("b", *keys)
    lab.coordinator(*keys).ends()
    waiting.ends()


def test_a_scenario_that_cannot_be_read_is_named_too(lab):
    coordinator = lab.coordinator("--set", "userz=3", prelude=PATIENT)
    coordinator.says("error: ")
    assert "unknown key 'userz'" in last_words(lab.agent("a", "--wait", 1))
    coordinator.terminate()
    coordinator.ends(2, seconds=30)


def test_an_agent_whose_coordinator_has_gone_does_not_blame_the_address(lab):
    coordinator = lab.coordinator("--epochs", 0)
    coordinator.says("listening")
    agents = [lab.agent(name, "--wait", 2) for name in "ab"]
    eventually(lambda: all("joined run" in agent.output for agent in agents))
    coordinator.kill()
    for agent in agents:
        assert "has broken off, as the connection has closed; see the coordinator's log" in last_words(agent)


def test_an_agent_names_a_flag_of_its_own_that_has_no_effect(lab):
    lab.agent("a", "--max-age", 1).says("warning: No effect: `max_age_s` of a (only for live channels).")
