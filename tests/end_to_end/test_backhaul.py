"""The modelled backhaul over real sockets, and rounds that ask only some of the agents."""

import shutil

import numpy as np
import pytest
from support import ROOT, SMALL

from vhetnet.bs_agent.station import Policy
from vhetnet.common.methods import find_method
from vhetnet.common.wire.messages import REVISION
from vhetnet.coordinator.records.traffic import total


def test_agents_wait_for_lost_packets_and_the_byte_log_stays_that_of_the_wire(lab):
    settings = {
        "method": "price",
        "stations.b.backhaul.loss": 0.2,
        "stations.b.backhaul.jitter_ms": 9,
    }
    output = lab.run(*(word for item in settings.items() for word in ("--set", "{}={}".format(*item)))).ends()
    result, expected = lab.result(), lab.in_memory(settings, metered=True).record
    assert result["time_to_beams_seconds"] >= result["backhaul_seconds"] == expected["backhaul_seconds"] > 0.2
    assert result["resent_bytes"] == expected["resent_bytes"]
    assert f"TCP would send {sum(result['resent_bytes'].values()):,} bytes again" in output
    for way in ("up", "down"):
        assert result["traffic"]["b"][way]["wire_bytes"] == result["traffic"]["b"]["kernel"][way]
    assert total(result["traffic"], "wire_bytes", "optimization") == total(
        expected["traffic"], "wire_bytes", "optimization"
    )


@pytest.mark.parametrize("restarts", [False, True])
def test_an_agent_is_asked_in_some_rounds_only_and_may_restart_in_between(lab, restarts):
    shutil.copy(ROOT / "examples" / "slow_haps.py", lab.folder / "seldom.py")
    lab.scenario('method = "seldom:SlowHaps"\n' + SMALL.replace('"b"', '"haps"'))
    find_method("seldom:SlowHaps", lab.folder)
    lab.agent("a")
    coordinator = lab.coordinator()
    died_at, request = 0, None
    while request is None or request.kind != "bye":
        peer = lab.peer("haps")
        peer.station._policy = Policy(methods=frozenset({"seldom:SlowHaps"}))
        peer.send(peer.station.hello(), REVISION)
        peer.station.accept(*peer.receive())
        request, died_at = peer.serve(lambda _, number, last=died_at: restarts and number > last)
        peer.close()
    assert (coordinator.ends().count("restoring") >= 3) == restarts
    expected = lab.in_memory()
    assert lab.result()["pf"] == pytest.approx(expected.record["pf"], abs=1e-9)
    np.testing.assert_allclose(peer.releases[-1].beams, expected.beams[1])
    asked = [line for line in lab.log("wire") if (line["direction"], line["phase"]) == ("down", "optimization")]
    assert [line["round"] for line in asked if line["station"] == "haps"] == [1, 7, 13]
    assert [line["round"] for line in asked if line["station"] == "a"] == list(range(1, 17))
