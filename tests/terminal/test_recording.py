"""What the commands say of a run on a recording, started as `vhetnet inspect` proposes."""

import numpy as np
import pytest
from support import gaussian

from vhetnet.terminal.summary import summary


def test_the_summary_warns_of_no_key_that_was_not_given_and_says_which_epoch_was_scored_on_the_air(lab):
    np.save(lab.folder / "h.npy", gaussian(np.random.default_rng(0), 3, 2, 2))
    flags = "--csi h.npy --axes snapshot,antenna,user --step-s 0.01 --set air.delay_s=0.01 --power-dbm 30"
    words = ["run", *flags.split(), "--noise-dbm", -100, "--method", "local-rzf", "--no-report"]
    whole = lab.start(*words, "--out", "out").ends()
    assert "No effect" not in whole
    assert "No effect" not in lab.start("sweep", *words[1:], "--networks", 2, "--workers", 1, "--out", "study").ends()
    assert lab.result()["stations"]["station-0"]["power_dbm"] == 30
    assert ["on_air" in line for line in lab.log("epochs")] == [True, True, False]
    assert "On the air in an earlier epoch, 10.0 ms after" in whole
    assert lab.result()["on_air"]["earlier_design_se"] == pytest.approx(np.mean(lab.log("epochs")[1]["se"]))
    assert "On the air, 10.0 ms after" in "\n".join(summary(lab.result() | lab.log("epochs")[1]))
