"""The example that draws the manual's figure of rate against backhaul."""

import runpy
import sys

import numpy as np
import pytest
from support import ROOT

import vhetnet

SMALL = """
users = 6
users_per_station = 6
csi_error_db = -25
macro = { count = 2, sectors = 2, antennas = 4 }
haps = { count = 0 }
model = { area_m = 500, terrestrial = "uma" }
radio = { bandwidth_mhz = 20, noise_figure_db = 7 }
"""


@pytest.mark.filterwarnings("ignore::vhetnet.InputWarning")
def test_it_prints_each_sites_data_beside_the_rates_and_draws_them(tmp_path, monkeypatch, capsys):
    (scenario := tmp_path / "small.toml").write_text(SMALL)
    monkeypatch.setattr(sys, "argv", ["", str(scenario), "--networks=1", "--workers=1", f"--out={tmp_path}"])
    example = runpy.run_path(str(ROOT / "examples" / "rate_vs_backhaul.py"), run_name="__main__")
    printed = dict(zip(range(len(example["DESIGNS"])), capsys.readouterr().out.splitlines()[1:], strict=True))

    for line, sites_per_user in (printed[1], 1), (printed[2], 2):
        settings = {"subcarriers": 4, "sites_per_user": sites_per_user}
        (rates,) = (
            row["rate_mbps"] for row in vhetnet.sweep(scenario, None, "price", 1, settings=settings, per_user=True)
        )
        gbps, median = map(float, line.split()[-6:-4])
        assert gbps == pytest.approx(sum(rates) * sites_per_user / 2 / 1000, abs=0.006)
        assert median == pytest.approx(np.median(rates), abs=0.06)
    assert (tmp_path / "rate-vs-backhaul.png").read_bytes().startswith(b"\x89PNG")
