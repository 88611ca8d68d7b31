"""An agent runs only the methods that its operator has installed or named."""

from contextlib import closing

import numpy as np
import pytest
from agent_support import ScriptedCoordinator
from support import SMALL

MATCHED = """
from pathlib import Path
import numpy as np
from vhetnet.common.methods.base import Method, StationSide

Path("imported").touch()

class Matched(StationSide):
    def answer(self, request):
        self.beams = self.channel / np.linalg.norm(self.channel) / 2

class Quarter(Method):
    discloses, station = "nothing", Matched
    def coordinate(self, network):
        yield {}
"""


@pytest.mark.parametrize("named_by", ["nobody", "flag", "scenario"])
def test_a_coordinator_cannot_make_an_agent_import_a_module(lab, named_by):
    (lab.folder / "mine.py").write_text(MATCHED)
    lab.scenario(('method = "mine:Quarter"' if named_by == "scenario" else "") + SMALL)
    with closing(ScriptedCoordinator(lab.port)) as coordinator:
        agent = lab.agent("b", *(("--allow-method", "mine:Quarter") if named_by == "flag" else ()))
        coordinator.welcome(method="mine:Quarter")
        if named_by == "nobody":
            assert "--allow-method mine:Quarter" in coordinator.receive()[0].reason
        else:
            coordinator.bye("converged")
        agent.ends(2 if named_by == "nobody" else 0)
    assert (lab.folder / "imported").exists() == (named_by != "nobody")


def test_a_mistyped_method_stops_the_agent_before_it_joins(lab):
    assert "cannot load the method mien:Quarter" in lab.agent("b", "--allow-method", "mien:Quarter").ends(2)


def test_the_launcher_gives_its_agents_a_method_from_beside_the_scenario(lab):
    (home := lab.folder / "elsewhere").mkdir()
    (home / "mine.py").write_text(MATCHED)
    (home / "s.toml").write_text('method = "mine:Quarter"\n' + SMALL + "power_dbm = 30")
    lab.start("run", home / "s.toml", "--out", "out", "--no-report").ends()
    assert np.sum(np.abs(lab.beams("b")) ** 2) == pytest.approx(0.25)
