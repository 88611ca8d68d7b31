"""The examples of the pages on channels, radios and deployment, as a reader follows them."""

import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT, free_port, gaussian

import vhetnet
from vhetnet.common.scenario import build_scenario


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def test_the_scenarios_of_the_channels_page():
    models, sectors, pilots, files = (build_scenario(tomllib.loads(text)) for text in blocks("channels.md", "toml"))
    assert models.model.terrestrial == "uma" and pilots.pilots is not None
    assert {each.name: each.bearing_deg for each in sectors.stations} == {"roof-1": 30, "roof-2": 150, "roof-3": 270}
    assert all(station.csi.file for station in files.stations)


def test_the_stand_in_radio_gets_beams_that_separate_its_users(lab):
    ports = {"6001": str(free_port()), "6002": str(free_port())}
    scenario, radio = (
        re.sub("600[12]", lambda port: ports[port[0]], blocks("radios.md", language)[0])
        for language in ("toml", "python")
    )
    lab.scenario(scenario)
    lab.run("--epochs", "0")
    printed = subprocess.run([sys.executable, "-c", radio], capture_output=True, text=True, timeout=90, check=True)
    watts = np.array(re.findall(r"[^][\s]+", printed.stdout), float).reshape(4, 4)
    signal = watts.diagonal()
    assert (signal > 100 * (watts.sum(1) - signal)).all()


def test_a_site_runs_from_a_channel_file_for_each_sector(lab):
    channels = {name: 1e-5 * gaussian(np.random.default_rng(n), n, 4) for name, n in (("north", 2), ("south", 3))}
    for name, channel in channels.items():
        np.save(lab.folder / name, channel)
    lab.scenario(blocks("deployment.md", "toml")[0])
    for command in [lab.coordinator(), lab.agent("roof")]:
        command.ends()
    beams = [lab.beams(name) for name in channels]
    assert vhetnet.evaluate([*channels.values()], beams, -100).pf == pytest.approx(lab.result()["pf"])
